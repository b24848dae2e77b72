"""Putting atoms on a supercell's sites at random, with no two on sites that exclude each other."""

import numpy as np
from ase.data import covalent_radii

from matformer.disorder.sites import VACANCY, Sites, neighbours
from matformer.numerics.arrays import Floats, Ints

TOO_CLOSE = 2 / 3  # of the sum of two covalent radii
# Å. Nothing is nearer than this but in a bond to hydrogen, or in one to carbon or nitrogen.
NEAREST, NEAREST_TO_C_OR_N = 1.3, 1.1
MOVES_AN_ATOM = 40
WANDERING = 0.1  # the chance of a move to any empty site, which ends a stalemate


def least_distances(species: Ints) -> Floats:
    """(n_species, n_species) Å between atoms on partly filled sites; 0 for a vacancy."""
    radii, is_hydrogen, is_light = covalent_radii[species], species == 1, np.isin(species, (6, 7))
    floors = np.where(is_light[:, None] | is_light, NEAREST_TO_C_OR_N, NEAREST)
    floors[is_hydrogen[:, None] != is_hydrogen] = 0
    least = np.maximum(TOO_CLOSE * (radii[:, None] + radii), floors)
    return least * np.outer(species != VACANCY, species != VACANCY)


class Filler:
    """A filling has, for each site, a position in `sites.species`, where 0 is a vacancy."""

    def __init__(self, sites: Sites) -> None:
        self._sites = sites
        self._partial = np.flatnonzero(sites.shares[sites.kinds, 0] > 0)
        self._kinds = sites.kinds[self._partial]
        self._admits = sites.shares[self._kinds] > 0  # (n_partial, n_species)
        least = least_distances(sites.species)
        # For each partly filled site: its rivals, and for each (own species, theirs) if they clash.
        self._rivals: list[tuple[Ints, np.ndarray]] = []
        if len(self._partial):
            present = self._admits.any(axis=0)
            reach = float(least[present][:, present].max())
            found = neighbours(sites.lattice, sites.frac_coords[self._partial], reach)
            for site, (near, distances) in enumerate(found):
                near, first = np.unique(near[np.argsort(distances)], return_index=True)
                clashes = np.sort(distances)[first, None, None] < least
                self._rivals.append((near[near != site], clashes[near != site]))

    def draw(self, counts: Ints, generator: np.random.Generator) -> Ints:
        """`counts` is (n_kinds, n_species). Atoms for which no room is found are left out."""
        filling = np.empty(len(self._sites.kinds), np.int64)
        for kind, row in enumerate(counts):
            atoms = np.repeat(np.arange(len(row)), row)
            filling[self._sites.kinds == kind] = generator.permutation(atoms)
        if any(len(near) for near, _ in self._rivals):
            filling[self._partial] = self._separated(filling[self._partial], generator)
        return filling

    def _separated(self, filling: Ints, generator: np.random.Generator) -> Ints:
        """Move crowded atoms to the freest sites: first of their own kind, then of any."""
        sites = np.arange(len(filling))
        crowding = np.zeros(self._admits.shape, np.int64)  # the clashes each species would have

        def count(site: int, sign: int) -> None:
            near, clashes = self._rivals[site]
            crowding[near] += sign * clashes[:, filling[site]]

        for site in np.flatnonzero(filling).tolist():
            count(site, 1)
        n_moves = MOVES_AN_ATOM * max(int(np.count_nonzero(filling)), 4)
        for move in range(n_moves):
            crowded = np.flatnonzero(crowding[sites, filling])
            if not len(crowded):
                return filling
            site = crowded[generator.integers(len(crowded))]
            count(site, -1)
            atom, filling[site] = filling[site], 0
            fits = self._kinds == self._kinds[site] if 2 * move < n_moves else self._admits[:, atom]
            empty = np.flatnonzero(fits & (filling == 0))
            if generator.random() > WANDERING:
                empty = empty[crowding[empty, atom] == crowding[empty, atom].min()]
            site = empty[generator.integers(len(empty))]
            filling[site] = atom
            count(site, 1)
        while (clashes := crowding[sites, filling]).any():
            count(worst := int(clashes.argmax()), -1)
            filling[worst] = 0
        return filling
