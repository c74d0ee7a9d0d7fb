import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.mixture import GaussianMixture
from torch import distributions as td

from dicali import Knowledge, calibrate
from dicali.core.knowledge.sources import as_knowledge

LEVELS = np.array([0.001, 0.0137, 0.25, 0.5, 0.9, 0.999])


@pytest.mark.parametrize("scale", [1.0, 1e-7, 1e9])
def test_a_fit_is_as_good_as_scikit_learns_in_any_units(rng, scale):
    samples = np.append(rng.normal(-2, 0.5, 3000), rng.gamma(3, size=7000))
    knowledge = Knowledge.fit(samples * scale)
    theirs = GaussianMixture(5, random_state=0).fit(samples[:, None]).score(samples[:, None])
    assert knowledge.log_prob(samples * scale).mean() + np.log(scale) > theirs - 0.01
    assert (knowledge.mean, knowledge.std) == pytest.approx(
        (samples.mean() * scale, samples.std() * scale)
    )
    on_table = [0, 0.001, 0.5, 0.999, 1]
    np.testing.assert_allclose(knowledge.quantile(on_table), np.quantile(samples * scale, on_table))


def test_a_mixture_against_closed_forms():
    knowledge = Knowledge.mixture([1, 3], [-2, 5], [0.5, 2])
    x = torch.linspace(-6, 12, 50, dtype=torch.float64, requires_grad=True)
    parts = stats.norm([-2, 5], [0.5, 2])
    density = parts.pdf(x.detach().numpy()[:, None]) @ [0.25, 0.75]
    np.testing.assert_allclose(knowledge.log_prob(x).detach(), np.log(density))
    torch.testing.assert_close(
        knowledge.score(x), torch.autograd.grad(knowledge.log_prob(x).sum(), x)[0]
    )
    np.testing.assert_allclose(
        parts.cdf(knowledge.quantile(LEVELS)[:, None]) @ [0.25, 0.75], LEVELS, atol=1e-5
    )


@pytest.mark.parametrize(
    ("source", "truth", "bounds"),
    [
        (stats.norm(3, 2), stats.norm(3, 2), (None, None)),
        (stats.gamma(2), stats.gamma(2), (0, None)),
        (td.Normal(3.0, 2.0), stats.norm(3, 2), (None, None)),
        (td.Uniform(1.0, 3.0), stats.uniform(1, 2), (1, 3)),
        (td.LogNormal(0.0, 0.5), stats.lognorm(0.5), (0, None)),
        (td.Gamma(2.0, 1.0), stats.gamma(2), (0, None)),
        (
            td.MixtureSameFamily(td.Categorical(torch.ones(2)), td.Normal(torch.ones(2), 2.0)),
            stats.norm(1, 2),
            (None, None),
        ),
    ],
)
def test_distributions(source, truth, bounds):
    state = torch.get_rng_state()
    knowledge = as_knowledge(source)
    assert torch.equal(state, torch.get_rng_state())
    assert (knowledge.mean, knowledge.std) == pytest.approx((truth.mean(), truth.std()), rel=0.01)
    np.testing.assert_allclose(knowledge.quantile(LEVELS), truth.ppf(LEVELS), rtol=0.02, atol=0.005)
    assert knowledge.bounds == bounds


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_a_fitted_gaussian_mixture(rng, kind):
    samples = rng.gamma(2, size=(300, 1))
    fitted = GaussianMixture(3, covariance_type=kind, random_state=0).fit(samples)
    np.testing.assert_allclose(
        as_knowledge(fitted).log_prob(samples[:, 0]), fitted.score_samples(samples)
    )


def test_a_saved_knowledge_gives_the_same_calibration(rng):
    knowledge = Knowledge.fit(rng.gamma(2, size=500), bounds=(0, None))
    preds = rng.normal(size=99)
    knowledge.save("k.json")
    results = [calibrate(preds, k, strength="auto").values for k in (knowledge, "k.json")]
    np.testing.assert_array_equal(*results)


def test_a_point_mass_is_a_bound_unless_the_user_says_otherwise(rng):
    rain = rng.normal(size=1000).clip(0)
    assert Knowledge.fit(rain).bounds == (0, None)
    assert Knowledge.fit(-rain).bounds == (None, 0)
    assert Knowledge.fit(rain, bounds=(None, None)).bounds == (None, None)
    assert Knowledge.fit(rng.normal(size=1000)).bounds == (None, None)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Knowledge.fit([2.0] * 9), "constant"),
        (lambda: Knowledge.fit([np.nan]), "no values"),
        (lambda: Knowledge.fit([1, 2, np.inf]), "infinite"),
        (lambda: Knowledge.fit([1, 2], n_components=0), "n_components"),
        (lambda: Knowledge.normal(0, -1), "standard deviation -1"),
        (lambda: Knowledge.normal(0, 1, bounds=(2, 1)), "low below high"),
        (lambda: Knowledge.normal(0, 1, bounds=(280, 300)), "check the units"),
        (lambda: Knowledge.mixture([1], [0, 1], [1]), "one of each"),
        (lambda: Knowledge.mixture([-1, 2], [0, 1], [1, 1]), "not negative"),
        (lambda: Knowledge.normal(0, 1).quantile(50), "0 to 1"),
        (lambda: as_knowledge(stats.cauchy()), "finite"),
        (lambda: as_knowledge(td.Normal(torch.zeros(3), 1)), "3 variables"),
        (lambda: as_knowledge(GaussianMixture()), "not fitted"),
        (lambda: as_knowledge(None), "Pass a Knowledge"),
        (lambda: as_knowledge("absent.json"), "no knowledge file"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        make()
