"""The mathematics: free energies, entropies and the Fisher metric."""

from bethejax.bethe.energy import Energy, check_energy, check_means, refuse_factors, residual
from bethejax.bethe.potentials import warn_if_counted_twice
from bethejax.kernels.spins import fisher, magnetisation
