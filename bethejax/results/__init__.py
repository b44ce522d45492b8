"""Counts, their intervals, and the file that keeps them."""

from bethejax.results.csv_format import Row
from bethejax.results.keys import digest
from bethejax.results.points import GUESSES, WIDENS, Point, Results, Setting, make_point
from bethejax.results.store import Store
from bethejax.results.tally import CAPPED, LIKELIER, NO_CODEWORD, WRONG_CODEWORD, Tally
