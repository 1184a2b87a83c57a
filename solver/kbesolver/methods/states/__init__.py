"""The one-particle states of a free or Hartree-Fock system."""
