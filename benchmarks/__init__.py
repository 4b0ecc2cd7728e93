"""Studies of zfit-f2f that take too long for the tests. `README.md` lists them."""
