from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from dicali import PCO2DataModule
from dicali.testbeds.pco2.gridded import gridded_source
from dicali.testbeds.pco2.large_ensemble import write_member
from dicali.testbeds.pco2.ocean import simulate_member
from dicali.testbeds.pco2.somffn import SOMFFN
from dicali.training.quiet import quiet_trainer

pytestmark = pytest.mark.filterwarnings("ignore:Province", "ignore::dicali.CalibrationWarning")
BRIEF = ["--set", "max_epochs=1", "--set", "hybrid_weights=[0.1]", "--set", "options.max_steps=3"]


@pytest.fixture(scope="module")
def members():
    return [simulate_member(seed, 10) for seed in (1, 2)]


@pytest.fixture
def folder(members):
    for number, member in enumerate(members, start=1):
        write_member(member, "testbed", number)
    return Path("testbed")


@pytest.fixture
def table(members):
    rows = (
        members[0]
        .drop_vars("observed")
        .to_dataframe()
        .dropna()
        .sample(6000, random_state=0)
        .reset_index()
    )
    rows = rows.assign(year=1982 + rows.time // 12, month=1 + rows.time % 12).drop(columns="time")
    rows.loc[:99, "chl"] = np.nan
    rows.loc[100, "pco2"] = 3000
    return rows.astype(float).round(3)


def test_the_simulated_ocean_is_sampled_thinly_and_mostly_in_the_north(members):
    first, second = members
    sampled = first.observed > 0
    assert 0.01 < sampled.sum() / first.pco2.count() < 0.02
    assert sampled.sel(lat=slice(0, 90)).sum() > 0.65 * sampled.sum()
    assert 0.6 < first.pco2.notnull().mean() < 0.75
    assert first.pco2[-12:].mean() - first.pco2[:12].mean() > 40
    assert 3 < (first.pco2 - second.pco2).std() < 30


def test_a_testbed_folder_is_read_by_position_and_its_zeros_are_not_data(folder, members):
    place = folder / "CESM/member_001"
    sst, pco2 = (
        xr.load_dataset(place / f"{v}_2D_mon_CESM001_1x1_198201-201701.nc") for v in ("SST", "pCO2")
    )
    assert [str(d.time.values[0])[:10] for d in (sst, pco2)] == ["1982-02-01", "1982-01-16"]
    assert (
        pco2.pCO2_socat.sizes == {"time": 421, "ylat": 18, "xlon": 36}
        and (pco2.pCO2_socat == 0).any()
    )

    source = PCO2DataModule(folder).source
    expected = gridded_source(*members, "")
    assert len(source.observed) == (members[0].observed[:336] > 0).sum()
    np.testing.assert_array_equal(source.evaluated.features, expected.evaluated.features)
    np.testing.assert_array_equal(source.known.pco2, members[1].pco2[336:].to_series().dropna())
    np.testing.assert_array_equal(
        source.evaluated.features[:, 0], members[0].sst[336:].to_series().dropna()
    )


def test_what_is_missing_is_named_beside_what_was_found(folder, table):
    with pytest.raises(FileNotFoundError, match="pCO2_2D_mon_GFDL01.*members CESM001, CESM002"):
        PCO2DataModule(folder, member="GFDL01").train_dataloader()
    (path,) = folder.rglob("MLD*CESM001*")
    xr.load_dataset(path).rename(MLD="HMXL").to_netcdf(path)
    with pytest.raises(ValueError, match="no variable 'MLD'.*HMXL"):
        PCO2DataModule(folder).train_dataloader()
    path.unlink()
    with pytest.raises(FileNotFoundError, match="no file MLD_.*It has Chl_"):
        PCO2DataModule(folder).train_dataloader()
    table.rename(columns={"sss": "salt"}).to_csv("t.csv", index=False)
    with pytest.raises(ValueError, match="no column 'sss'.*salt"):
        PCO2DataModule("t.csv").train_dataloader()


def test_a_messy_table_reads_like_a_clean_one(table):
    table.to_csv("clean.csv", index=False)
    table.fillna(-999).rename(columns=str.upper).to_csv(
        "messy.csv.gz", sep=";", decimal=",", index=False, encoding="utf-16"
    )
    clean = PCO2DataModule("clean.csv").source
    with pytest.warns(UserWarning, match="100 value.s. of -999 in chl"):
        messy = PCO2DataModule("messy.csv.gz").source
    np.testing.assert_array_equal(messy.observed.features, clean.observed.features)
    assert np.isfinite(clean.observed.features).all() and "1 rows" in clean.notes[0]


def test_the_evaluated_years_reach_neither_training_nor_the_knowledge(table):
    table.to_csv("a.csv", index=False)
    table.loc[table.year.isin([2010, 2012, 2014, 2016]), ["pco2", "sst", "xco2"]] += 30
    table.to_csv("b.csv", index=False)
    a = PCO2DataModule("a.csv")
    b = PCO2DataModule("b.csv")
    for split in ("train", "val"):
        torch.testing.assert_close(a.splits[split].tensors, b.splits[split].tensors, rtol=0, atol=0)
    assert {g: k.mean for g, k in a.knowledge.items()} == {
        g: k.mean for g, k in b.knowledge.items()
    }
    assert not torch.equal(a.splits["test"].tensors[1], b.splits["test"].tensors[1])


def test_a_sparse_province_uses_the_shared_network_and_says_so():
    torch.manual_seed(0)
    data = PCO2DataModule(resolution=10, batch_size=256)
    module = SOMFFN()
    with pytest.warns(UserWarning, match="fall back on a shared network"):
        quiet_trainer(max_epochs=15).fit(module, data)
    inputs, target, _ = data.splits["val"].tensors
    assert (module.eval()(inputs) - target).square().mean() < 0.5 * target.var()
    with_network = set(range(1, 17)) - set(data.sparse_provinces)
    assert (
        set(module.model.network_of.tolist()) == {0} | with_network and 0 < len(with_network) < 16
    )


def test_the_comparison_on_a_grid_writes_the_field(cli, folder, members):
    code, printed, _ = cli(
        "compare",
        "pco2",
        "--data",
        folder,
        "--output",
        "out",
        *BRIEF,
        "--set",
        "methods=[raw, ksd, hybrid_ksd_unlabelled]",
    )
    assert code == 0 and "simulated" in printed
    field = xr.load_dataset("out/calibrated.nc").pco2_calibrated
    squares = (field - members[0].pco2[336:].values) ** 2
    mse = pd.read_csv("out/results.csv", index_col="method").mse["ksd"]
    assert squares.mean().item() == pytest.approx(mse, rel=1e-4)
    assert len(pd.read_csv("out/tables/months.csv")) == 12
    assert {"ridges.png", "maps.png", "monthly-densities.png"} < {
        p.name for p in Path("out/figures").iterdir()
    }


@pytest.mark.usefixtures("no_pictures")
def test_the_comparison_on_a_table(cli, table):
    table.to_csv("t.csv", index=False)
    assert (
        cli(
            "compare",
            "pco2",
            "--data",
            "t.csv",
            "--output",
            "out",
            *BRIEF,
            "--set",
            "methods=[ksd_skill]",
        )[0]
        == 0
    )
    assert (
        0 < pd.read_csv("out/results.csv").skill[0] < 1 and not Path("out/calibrated.nc").exists()
    )
