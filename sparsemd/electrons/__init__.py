"""From a Hamiltonian to a density matrix and its response. This package sees matrices, never atoms."""
