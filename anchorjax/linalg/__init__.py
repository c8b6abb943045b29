"""Factorisations, linear solves and the derivatives that rest on them."""
