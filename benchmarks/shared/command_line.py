"""The command line of every benchmark, with the flag ``--smallest`` that CI uses."""

import argparse


class CommandLine(argparse.ArgumentParser):
    """A parser whose sizes have two defaults: one for the full study, and one for ``--smallest``."""

    def __init__(self, description: str) -> None:
        super().__init__(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
        self.add_argument(
            "--smallest",
            action="store_true",
            help="run on so little that it takes seconds; the figures then mean nothing",
        )
        self._smallest_sizes: dict[str, int] = {}

    def add_size(self, flag: str, meaning: str, *, full: int, smallest: int) -> None:
        """Add a whole number that sets how much work is done."""
        option = self.add_argument(flag, type=int, default=full, help=f"{meaning} (default: {full})")
        self._smallest_sizes[option.dest] = smallest

    def read(self, arguments: list[str] | None) -> argparse.Namespace:
        """Return the options in `arguments`, or in `sys.argv`. A size that is given beats ``--smallest``."""
        if self.parse_args(arguments).smallest:
            self.set_defaults(**self._smallest_sizes)
        return self.parse_args(arguments)
