"""Folders and archives of given files."""

import io
import tarfile
import zipfile

WAYS = ["folder", "zip", "stored zip", "tar", "tar.gz", "tar.xz"]


def archive(way, files):
    buffer = io.BytesIO()
    files = {name: text.encode() if isinstance(text, str) else text for name, text in files.items()}
    if way.endswith("zip"):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED if way == "zip" else zipfile.ZIP_STORED) as file:
            for name, data in files.items():
                file.writestr(zipfile.ZipInfo(name), data, file.compression)
    else:
        with tarfile.open(fileobj=buffer, mode="w:" + way[4:]) as file:
            for name, data in files.items():
                info = tarfile.TarInfo("./" + name)
                info.size = len(data)
                file.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def packed(path, way, files):
    if way != "folder":
        path.write_bytes(archive(way, files))
        return path
    for name, text in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return path
