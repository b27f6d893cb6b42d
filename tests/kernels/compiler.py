"""Compiles Triton kernels for GPUs that are not here. It takes a process of its own, outside the interpreter.

Each line of input describes a launch. The answer has, for each architecture, the registers and the bytes spilled.
"""

import inspect
import json
import re
import subprocess
import sys
import tempfile

ARCHITECTURES = (80, 90)
_TYPES = {"torch.float32": "*fp32", "torch.float64": "*fp64", "torch.int32": "*i32"}


def described(kernel, arguments, constants):
    """One of a pretend device's launches, as a line."""
    function = kernel.fn
    source = None if function.__name__ == "fill" else inspect.getsource(function)
    types = ["i32" if isinstance(own, int) else _TYPES[str(own.dtype)] for own in arguments]
    return json.dumps([source, types, constants])


def resources(source, types, constants):
    import triton
    from triton.backends.compiler import GPUTarget

    from torchrisk.kernels.triton_scan import jitted
    from torchrisk.noise import gpu, triton_noise

    kernel, constants = triton_noise.fill if source is None else jitted(source, ()), constants | {"TILE": gpu.TILE}
    signature = dict(zip((own for own in kernel.arg_names if own not in constants), types, strict=True))
    signature = {name: signature.get(name, "constexpr") for name in kernel.arg_names}
    for architecture in ARCHITECTURES:
        given = triton.compiler.ASTSource(kernel, signature, constants)
        compiled = triton.compile(given, target=GPUTarget("cuda", architecture, 32), options=dict(gpu.OPTIONS))
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(compiled.asm["cubin"])
            file.flush()
            usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        # A thread's stack and local memory are where registers spill to.
        registers, stack, local = (int(re.search(rf"{name}:(\d+)", usage)[1]) for name in ("REG", "STACK", "LOCAL"))
        yield {"architecture": architecture, "registers": registers, "spilled": stack + local}


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(list(resources(*json.loads(line)))), flush=True)
