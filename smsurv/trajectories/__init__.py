"""Care trajectories: which diagnoses occur together, and in how many patients."""

from smsurv.trajectories._lattice import ConceptLattice

__all__ = ["ConceptLattice"]
