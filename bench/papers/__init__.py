"""The experiments of three papers, and checks of ``rotation`` and ``plan``, on real data."""
