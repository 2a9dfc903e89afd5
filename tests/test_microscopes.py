"""The PSFs of volumes: measured from beads, and computed."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

from torch_dtvp import kernels

from .stacks import PSF, gaussian


@pytest.mark.parametrize(
    "centres", [[(9.3, 20.4, 61.8)], [(10.2, 20, 20.5), (9, 22.3, 70), (11.4, 60, 45), (10, 70.5, 80), (10, 72, 84)]]
)
def test_a_psf_is_distilled_from_beads(centres):
    stack = sum(gaussian((1.6, 1.1, 1.1), (21, 90, 100), centre) for centre in centres)
    psf = kernels.prepare(np.random.default_rng(0).poisson(100 + 60_000 * stack)).numpy()
    assert np.abs(psf - gaussian((1.6, 1.1, 1.1), psf.shape)).sum() < 0.12


def test_a_clean_psf_is_only_scaled_or_resampled():
    np.testing.assert_allclose(kernels.prepare(7 * PSF), PSF)
    found = kernels.prepare(
        gaussian((3, 2, 2), (25, 21, 21)), voxel=(0.1, 0.1, 0.1), new_voxel=(0.2, 0.08, 0.1)
    ).numpy()
    assert np.abs(found - gaussian((1.5, 2.5, 2), found.shape)).sum() < 0.03


def test_a_computed_psf_follows_scalar_theory_at_a_small_aperture():
    psf = kernels.widefield(0.3, 500, 1.33, (1.0, 0.1, 0.1)).numpy()
    depth, middle, _ = np.array(psf.shape) // 2
    v = 2 * np.pi * 0.3 / 0.5 * 0.1 * np.arange(1, 20)
    np.testing.assert_allclose(
        psf[depth, middle, middle + 1 : middle + 20] / psf.max(), (2 * special.j1(v) / v) ** 2, atol=0.015
    )
    np.testing.assert_allclose(
        psf[depth : depth + 20, middle, middle] / psf.max(),
        np.sinc(np.arange(20) * 0.09 / (2 * 1.33 * 0.5)) ** 2,
        atol=0.02,
    )
    confocal = kernels.confocal(0.3, 500, 1.33, (1.0, 0.1, 0.1)).sum((1, 2))
    assert confocal[0] < 0.1 * confocal.max()  # it sections, unlike the widefield one


def by_quadrature(z, r, na=1.4, wavelength=0.52, index=1.515):
    """Richards and Wolf's intensity."""
    k = 2 * np.pi * index / wavelength

    def term(order, factor):
        def wave(t):
            return (
                np.cos(t) ** 0.5
                * np.sin(t)
                * factor(t)
                * special.jv(order, k * r * np.sin(t))
                * np.exp(1j * k * z * np.cos(t))
            )

        return abs(integrate.quad_vec(wave, 0, np.arcsin(na / index), epsrel=1e-6)[0]) ** 2

    return term(0, lambda t: 1 + np.cos(t)) + 2 * term(1, np.sin) + term(2, lambda t: 1 - np.cos(t))


def width(line):
    above = np.flatnonzero(line > line.max() / 2)[[0, -1]]
    return np.ptp(above) + sum(
        (line[at] - line.max() / 2) / (line[at] - line[at + step]) for at, step in zip(above, (-1, 1), strict=True)
    )


def centre_lines(psf):
    z, y, x = np.array(psf.shape) // 2
    return psf[:, y, x].numpy(), psf[z, y].numpy()


def test_a_widefield_psf_has_the_widths_of_the_integral():
    along, across = centre_lines(kernels.widefield(1.4, 520, 1.515, (0.04, 0.1, 0.02)))
    half = by_quadrature(0, 0) / 2
    assert 0.02 * width(across) == pytest.approx(
        2 * optimize.brentq(lambda r: by_quadrature(0, r) - half, 0, 0.2), rel=0.01
    )
    assert 0.04 * width(along) == pytest.approx(
        2 * optimize.brentq(lambda z: by_quadrature(z, 0) - half, 0, 0.4), rel=0.01
    )


def test_planes_far_from_focus_have_the_energy_of_the_integral():
    psf, radii = kernels.widefield(1.4, 520, 1.515, (1.0, 0.1, 0.1)).numpy(), np.linspace(0, 8, 400)
    inside = np.hypot(*np.indices(psf.shape[1:]) - psf.shape[1] // 2) <= 80
    found = psf[len(psf) // 2 + np.array([0, 3, 6])][:, inside].sum(1)
    expected = np.array([np.trapezoid(by_quadrature(z, radii) * radii, radii) for z in (0, 3, 6)])
    np.testing.assert_allclose(found / found[0], expected / expected[0], atol=0.015)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"excitation": 488, "pinhole": 0.1}, lambda r: by_quadrature(0, r, wavelength=0.488) * by_quadrature(0, r)),
        ({"excitation": 900}, lambda r: by_quadrature(0, r, wavelength=0.9) ** 2),
    ],
    ids=["closed pinhole", "two photons"],
)
def test_a_scanned_psf_is_a_product_of_two_foci(options, expected):
    across = centre_lines(kernels.confocal(1.4, 520, 1.515, (0.5, 0.02, 0.02), **options))[1]
    reference = expected(0.02 * np.arange(20))
    np.testing.assert_allclose(across[len(across) // 2 :][:20] / across.max(), reference / reference[0], atol=0.01)


def test_depth_in_another_index_stretches_the_focus_to_one_side():
    def along(**sample):
        return centre_lines(kernels.confocal(1.3, 520, 1.515, (0.1, 0.1, 0.1), **sample))[0]

    ideal, deep = along(), along(sample_index=1.33, depth=20)
    np.testing.assert_allclose(along(sample_index=1.515, depth=20), ideal, atol=1e-7)
    np.testing.assert_allclose(along(sample_index=1.33, depth=-20), deep[::-1], atol=1e-7)
    middle = len(deep) // 2
    # Steep rays are bent most, so they need the longest travel to meet in the point.
    assert deep[middle + 25 :].sum() > 5 * deep[: middle - 24].sum()
    assert abs(deep.argmax() - middle) <= 1 and width(deep) > 1.5 * width(ideal)


@pytest.mark.parametrize(
    ("change", "unit"),
    [
        ({"voxel": (300, 100, 100)}, "like nanometres"),
        ({"voxel": (3e-7, 1e-7, 1e-7)}, "like metres"),
        ({"voxel": (3e-4, 1e-4, 1e-4)}, "like millimetres"),
        ({"wavelength": 0.52}, "like micrometres"),
        ({"wavelength": 5200}, "like ångströms"),
        ({"na": 60}, "magnification"),
        ({"depth": 20_000, "sample_index": 1.33}, "like nanometres"),
    ],
)
def test_another_unit_is_refused_by_name(change, unit):
    with pytest.raises(ValueError, match=unit):
        kernels.widefield(**{"na": 1.4, "wavelength": 520, "index": 1.515, "voxel": (0.3, 0.1, 0.1)} | change)


def beads(*lights):
    centres = [(8, 16, 16 + 30 * at) for at in range(len(lights))]
    mean = sum(
        light * gaussian((1.6, 1.1, 1.1), (17, 32, 30 * len(lights) + 2), at)
        for light, at in zip(lights, centres, strict=True)
    )
    return np.random.default_rng(0).poisson(100 + mean).astype(float)


@pytest.mark.filterwarnings("error")
def test_a_hot_pixel_is_no_bead_and_a_saturated_one_is_left_out():
    hot = beads(20_000)
    hot[:, 5, 26] += 9000
    np.testing.assert_allclose(kernels.prepare(hot, dims=3), kernels.prepare(beads(20_000), dims=3), atol=1e-4)
    psf = kernels.prepare(beads(80_000, 80_000, 900_000).clip(max=4095), dims=3).numpy()
    assert np.abs(psf - gaussian((1.6, 1.1, 1.1), psf.shape)).sum() < 0.15


def test_a_psf_from_a_saturated_bead_draws_a_warning():
    with pytest.warns(UserWarning, match="saturated bead"):
        kernels.prepare(beads(400_000).clip(max=4095), dims=3)
