"""The built-in fidelities, one in each file. A parameter of zero always means r = b − Ax = 0."""
