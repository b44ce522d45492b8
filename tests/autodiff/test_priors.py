import dataclasses

import numpy as np
import pytest
import stim
from scipy.special import expit

import bethejax as bj

# The graph is a tree, so Bethe's likelihood is exact, and the shots determine all three rates.
RATES = np.array([0.05, 0.2, 0.1])
CHAIN = stim.DetectorErrorModel("error(0.05) D0 L0\nerror(0.2) D0 D1\nerror(0.1) D1")


def test_fitted_priors_are_the_rates_that_made_the_shots():
    model = bj.ErrorModel.from_stim(CHAIN)
    assert np.allclose(np.sort(expit(-model.llr)), np.sort(RATES))
    shots = CHAIN.compile_sampler(seed=0).sample(40_000)[0]
    wrong = dataclasses.replace(model, llr=model.llr + np.float32([1.0, -0.7, 1.5]))
    fitted = bj.fit_priors(wrong, shots, batch_size=1000)
    np.testing.assert_allclose(expit(-fitted.llr), expit(-model.llr), atol=0.015)
    assert fitted.code is model.code and (fitted.observables == model.observables).all()


def test_no_shots_are_no_fit():
    with pytest.raises(bj.InputError, match="at least one shot"):
        bj.fit_priors(bj.ErrorModel.from_stim(CHAIN), np.zeros((0, 2), bool))
