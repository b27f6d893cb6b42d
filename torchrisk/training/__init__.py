"""Fits proxies with Lightning. Only the modules `least_squares` and `trainer` import it, which takes seconds."""
