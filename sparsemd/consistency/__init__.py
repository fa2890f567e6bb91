"""The self-consistency problem: its Krylov kernel, preconditioners and SCF."""
