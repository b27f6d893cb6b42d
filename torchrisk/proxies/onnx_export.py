"""Exports a proxy to ONNX."""

import copy
import importlib.util
import json
import logging
import warnings
from typing import Any

import torch

from torchrisk.errors import InputError


def require_onnx() -> None:
    if importlib.util.find_spec("onnxscript") is None:
        raise InputError("ONNX export needs the extra `onnx`. In torchrisk's folder, run: pip install '.[onnx]'")
    if torch.__version__ < "2.8":
        raise InputError(f"ONNX export needs torch 2.8 or later, and this is {torch.__version__}. Upgrade torch")


def to_onnx(proxy: Any) -> bytes:
    """A value proxy as a model for any number of scenarios, with the factors' names in its metadata."""
    require_onnx()
    module = copy.deepcopy(proxy).cpu().eval()
    example = torch.stack([module.low, (module.low + module.high) / 2, module.high])
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            names = {"input_names": ["scenarios"], "output_names": ["values"]}
            shapes = ({0: torch.export.Dim("count")},)
            program = torch.onnx.export(module, (example,), dynamo=True, dynamic_shapes=shapes, verbose=False, **names)  # type: ignore[arg-type]
    finally:
        logger.setLevel(level)
    assert program is not None
    model = program.model_proto
    model.metadata_props.add(key="factors", value=json.dumps(proxy.factors))
    for node in model.graph.node:
        # The exporter notes each node's source file, which would put this machine's paths in the model.
        del node.metadata_props[:]
    return bytes(model.SerializeToString())
