"""The power flow solvers behind one interface, and the choice among them."""
