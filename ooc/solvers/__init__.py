"""Solvers. They see the protocol in `protocol`, and know no files, threads or loss."""
