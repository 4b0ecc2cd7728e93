"""The studies of the paper (Xia, arXiv:1908.04048), over many toys."""
