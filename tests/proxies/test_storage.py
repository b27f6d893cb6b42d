import json
import subprocess
import sys

import onnxruntime
import pytest
import safetensors
import safetensors.torch
import torch

import torchrisk as tr
from tests.support import DATA, every_type, experiment
from torchrisk.noise import Stream
from torchrisk.proxies import module_files, tensor_files

RECIPES = {
    "linear": tr.Splines(knots=2) + tr.Ranked(tr.Polynomials(2) + tr.CrossTerms(2)) + tr.Hinges([100], 2),
    "neural": tr.Network(4, 1, epochs=2),
}


@pytest.fixture(scope="module", params=RECIPES)
def proxy(request):
    return tr.train(every_type(), RECIPES[request.param], budget=5000)[0]


@pytest.fixture(scope="module")
def scenarios():
    return every_type().scenarios(700, Stream(1).noise())


def test_a_new_process_with_only_torch_and_safetensors_predicts_identically(proxy, scenarios, tmp_path):
    proxy.save(tmp_path / "p.safetensors")
    code = (
        "import sys, json; sys.modules.update(dict.fromkeys(['lightning', 'hydra', 'omegaconf', 'numba', 'scipy'])); "
        "import torchrisk; print(json.dumps(torchrisk.load(sys.argv[1]).predict(json.load(sys.stdin)).tolist()))"
    )
    columns = dict(zip(proxy.factors[::-1], scenarios.T.tolist()[::-1], strict=True))
    command = [sys.executable, "-c", code, tmp_path / "p.safetensors"]
    done = subprocess.run(command, input=json.dumps(columns), capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == proxy.predict(scenarios).tolist()


def test_onnx_predicts_the_same_for_any_number_of_scenarios(tmp_path):
    scenarios = experiment("ex10e").scenarios(700, Stream(1).noise())
    for recipe in RECIPES.values():
        proxy, _ = tr.train(experiment("ex10e"), recipe, budget=5000)
        proxy.export_onnx(tmp_path / "p.onnx")
        session = onnxruntime.InferenceSession(tmp_path / "p.onnx")
        assert json.loads(session.get_modelmeta().custom_metadata_map["factors"]) == proxy.factors
        for count in (1, 700):
            (values,) = session.run(None, {"scenarios": scenarios[:count].contiguous().numpy()})
            torch.testing.assert_close(torch.from_numpy(values), proxy.predict(scenarios[:count]), rtol=1e-5, atol=0)


@pytest.mark.parametrize("name", ["by_part", "whole", "neural", "formulas"])
def test_a_stored_proxy_of_format_1_predicts_as_it_did(name):
    stored = json.loads((DATA / "proxy_format_1" / "predictions.json").read_text())
    proxy = tr.load(DATA / "proxy_format_1" / f"{name}.safetensors")
    assert proxy.predict(stored["scenarios"]).tolist() == pytest.approx(stored[name], rel=1e-6)


def test_the_stored_proxies_hold_every_class_that_a_file_may_name():
    text = b"".join(path.read_bytes() for path in DATA.glob("*_format_[12]/*.safetensors"))
    assert [
        name for name in (*module_files.KINDS, *module_files._CLASSES) if f'\\"{name}\\"'.encode() not in text
    ] == []


def rewritten(path, **changes):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata() | changes
    tensors = safetensors.torch.load_file(path)
    return safetensors.torch.save(tensors, metadata | {"sha256": tensor_files._digest(metadata["proxy"], tensors)})


def test_a_cut_damaged_foreign_or_newer_file_is_refused_by_name(write):
    path = DATA / "proxy_format_1" / "neural.safetensors"
    content = path.read_bytes()
    faults = [
        (content[:-9], "cut short"),
        (content[:20], "cut short"),
        (b"symbol,spot\n", "not a safetensors file"),
        (content[:-1] + bytes([content[-1] ^ 1]), "damaged"),
        (safetensors.torch.save({"weight": torch.ones(2)}), "not a torchrisk proxy"),
        (rewritten(path, format="2"), "format 2.*Upgrade"),
        (rewritten(path, proxy='{"class": "os.system"}'), "damaged"),
    ]
    for data, message in faults:
        with pytest.raises(tr.InputError, match=rf"bad\.safetensors.*{message}"):
            tr.load(write(data, "bad.safetensors"))


def test_a_proxy_with_outside_functions_is_not_saved(tmp_path):
    proxy, _ = tr.train(experiment("put"), tr.Functions(torch.log), budget=2000)
    with pytest.raises(tr.InputError, match="cannot be saved"):
        proxy.save(tmp_path / "p.safetensors")
    assert not list(tmp_path.iterdir())
