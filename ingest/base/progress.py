"""How long jobs say what they are doing."""


class Progress:
    """Silent. Subclass it to show or record what a job reports."""

    def note(self, text: str) -> None:
        """Something worth a line in a log."""

    def warn(self, text: str) -> None:
        """Something that the user may have to act on."""

    def update(self, stage: str, done: float, total: float | None, unit: str, detail: str = "") -> None:
        """`done` of `total` units of a stage are finished. It may be called very often.

        `total` is None if it is unknown, and an estimate if the unit is "iterations". A stage with nothing to count
        has an empty unit.
        """


def begin_stage(progress: Progress, stage: str) -> None:
    """Report a stage that has nothing to count."""
    progress.update(stage, 0, None, "")
