"""The mathematics: free energies, entropies and the Fisher metric."""
