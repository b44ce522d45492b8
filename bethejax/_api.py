"""The public names. Everything that is not listed here may change between releases."""

from bethejax.autodiff.check import GradientCheck, check_gradient
from bethejax.autodiff.hessian import hessian_eigenvalues
from bethejax.autodiff.response import covariance, log_partition
from bethejax.autodiff.training import train
from bethejax.bethe.energy import Energy
from bethejax.bethe.spins import fisher
from bethejax.bethe.trees import tree_reweighted
from bethejax.cap.guard import Decoded
from bethejax.channels.binary import awgn, bec, bsc, noise_sigma, rayleigh
from bethejax.channels.linear import ISI, MIMO, LinearGaussian
from bethejax.channels.qam import QAM
from bethejax.codes.code import Code
from bethejax.codes.constructions.algebraic import array_code, bch, hamming, quasi_cyclic, tanner
from bethejax.codes.constructions.degrees import Degrees
from bethejax.codes.constructions.gallager import GallagerEnsemble, gallager
from bethejax.codes.constructions.protographs import Protograph
from bethejax.codes.constructions.random_graphs import peg, regular
from bethejax.codes.constructions.spin_models import SpinModel, ising
from bethejax.codes.cycles import four_cycles, girth
from bethejax.codes.encoder import Encoder
from bethejax.codes.stacking import stack_codes
from bethejax.codes.standards.fixed import (
    ar4ja_code,
    ccsds_code,
    dvb_s2_code,
    wifi_code,
    wimax_code,
)
from bethejax.codes.standards.nr import nr_code
from bethejax.decoders.bowman_levin import BL
from bethejax.decoders.bp import BP
from bethejax.decoders.cccp import CCCP
from bethejax.decoders.contract import Decoder, Needs
from bethejax.decoders.descent import Descent, GradientDecoder, scale_by_fisher
from bethejax.decoders.integer import IntegerMinSum
from bethejax.decoders.osd import OSD
from bethejax.decoders.presets import preset
from bethejax.decoders.relay import Relay
from bethejax.drivers.best_tiling import best_tiling
from bethejax.drivers.decode import decode
from bethejax.drivers.energies import free_energy, lagrangian, reduced_free_energy
from bethejax.drivers.exact import Exact, exact
from bethejax.drivers.fixed_point import FixedPoint, fixed_point
from bethejax.drivers.unroll import Trace, unroll
from bethejax.errors import CapWarning, FormatError, InputError
from bethejax.files.code_files import load_code, save_code
from bethejax.files.decoder_files import load_decoder, save_decoder
from bethejax.kernels.check_rules import min_sum, sum_product
from bethejax.kernels.fields import Decision, Fields
from bethejax.kernels.graph import Graph
from bethejax.kernels.layers import Layer
from bethejax.kernels.odds import Field
from bethejax.machinery.hardware import Tiling
from bethejax.machinery.tiles import make_graph
from bethejax.plots.curves import (
    plot_error_rates,
    plot_free_energy,
    plot_steps,
)
from bethejax.plots.ensembles import plot_entropy, plot_exit_chart, plot_thresholds
from bethejax.plots.graphs import plot_matrix, plot_tanner_graph
from bethejax.plots.settings import plot_setting
from bethejax.pytree import static
from bethejax.quantum.collecting import sinter_decoder, sinter_decoders
from bethejax.quantum.models import ErrorModel
from bethejax.results.points import Point, Results, compare
from bethejax.results.store import load_results
from bethejax.settings import Number, number
from bethejax.sweeps.sweep import SweepInterrupted, sweep
from bethejax.thresholds.design import design_degrees
from bethejax.thresholds.evolution import Evolution, density_evolution
from bethejax.thresholds.report import Thresholds, threshold_report
from bethejax.thresholds.search import threshold

__all__ = [
    "BL",
    "BP",
    "CCCP",
    "ISI",
    "MIMO",
    "OSD",
    "QAM",
    "CapWarning",
    "Code",
    "Decision",
    "Decoded",
    "Decoder",
    "Degrees",
    "Descent",
    "Encoder",
    "Energy",
    "ErrorModel",
    "Evolution",
    "Exact",
    "Field",
    "Fields",
    "FixedPoint",
    "FormatError",
    "GallagerEnsemble",
    "GradientCheck",
    "GradientDecoder",
    "Graph",
    "InputError",
    "IntegerMinSum",
    "Layer",
    "LinearGaussian",
    "Needs",
    "Number",
    "Point",
    "Protograph",
    "Relay",
    "Results",
    "SpinModel",
    "SweepInterrupted",
    "Thresholds",
    "Tiling",
    "Trace",
    "ar4ja_code",
    "array_code",
    "awgn",
    "bch",
    "bec",
    "best_tiling",
    "bsc",
    "ccsds_code",
    "check_gradient",
    "compare",
    "covariance",
    "decode",
    "density_evolution",
    "design_degrees",
    "dvb_s2_code",
    "exact",
    "fisher",
    "fixed_point",
    "four_cycles",
    "free_energy",
    "gallager",
    "girth",
    "hamming",
    "hessian_eigenvalues",
    "ising",
    "lagrangian",
    "load_code",
    "load_decoder",
    "load_results",
    "log_partition",
    "make_graph",
    "min_sum",
    "noise_sigma",
    "nr_code",
    "number",
    "peg",
    "plot_entropy",
    "plot_error_rates",
    "plot_exit_chart",
    "plot_free_energy",
    "plot_matrix",
    "plot_setting",
    "plot_steps",
    "plot_tanner_graph",
    "plot_thresholds",
    "preset",
    "quasi_cyclic",
    "rayleigh",
    "reduced_free_energy",
    "regular",
    "save_code",
    "save_decoder",
    "scale_by_fisher",
    "sinter_decoder",
    "sinter_decoders",
    "stack_codes",
    "static",
    "sum_product",
    "sweep",
    "tanner",
    "threshold",
    "threshold_report",
    "train",
    "tree_reweighted",
    "unroll",
    "wifi_code",
    "wimax_code",
]
