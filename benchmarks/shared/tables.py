"""The Markdown tables that the benchmarks print, ready to be pasted into the manual."""


def print_header(header: str) -> None:
    """Print a table's first row, such as ``| m | gamma |``, and the rule below it."""
    n_columns = header.count("|") - 1
    print(header)
    print("|---" * n_columns + "|")
