"""A stand-in for `python -m module`: a server imports the libraries once, and forks for each call.

A smoke run starts two Pythons for each notebook, which would each import them. Each call is still a process
of its own, with the caller's folder, environment, umask and output.
"""

import json
import os
import socket
import sys

LIBRARIES = [
    "arviz",
    "dask.array",
    "distributed",
    "h5netcdf",
    "icjm_utils.report.workspace",
    "icjm_utils.validation.validate",
    "ipykernel.debugger",
    "ipykernel.kernelapp",
    "jupytext",
    "lifelines",
    "matplotlib.backends.backend_pdf",
    "myst_nb.sphinx_ext",
    "nutpie",
    "papermill",
    "pymc",
    "sphinx.application",
]


def warm_up():
    """What each notebook would otherwise do for itself, on first use."""
    import importlib

    for name in LIBRARIES:
        importlib.import_module(name)
    import pytensor
    from numba.core.registry import cpu_target

    from icjm_utils.plot.style import Figure, png
    from icjm_utils.report.studies import fingerprint

    pytensor.config.mode = "FAST_COMPILE"  # pm.sample compiles its trace's function, whatever its own options
    cpu_target.target_context.refresh()
    png(Figure().add_subplot(xlabel="$t$").figure)
    fingerprint()


def call(address, arguments):
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"."], [0, 1, 2])
        server.sendall(json.dumps([arguments, os.getcwd(), dict(os.environ), os.umask(0)]).encode() + b"\n")
        return int(server.recv(1) != b"0")


def serve(address, launcher):
    import gc
    import runpy
    import socketserver
    import threading

    from rough import rough

    class Call(socketserver.StreamRequestHandler):
        def end_with_the_caller(self):
            self.request.recv(1)
            os._exit(1)

        def handle(self):
            for number, stream in enumerate(socket.recv_fds(self.request, 1, 3)[1]):
                os.dup2(stream, number)
            (_, module, *arguments), folder, environment, mask = json.loads(self.rfile.readline())
            threading.Thread(target=self.end_with_the_caller, daemon=True).start()
            os.chdir(folder)
            os.umask(mask)
            os.environ.clear()
            os.environ.update(environment)
            sys.path[0], sys.argv = folder, [module, *arguments]
            if module == "scripts.report":  # which starts a notebook's kernel, or Sphinx
                sys.executable = launcher
            failure = None
            try:
                runpy.run_module(module, run_name="__main__", alter_sys=True)
            except SystemExit as ending:
                if failure := ending.code:
                    print(failure, file=sys.stderr)
            sys.stdout.flush()
            self.wfile.write(b"1" if failure else b"0")

    os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"  # as a kernel sets it
    gc.disable()
    warm_up()
    gc.freeze()
    gc.enable()
    with rough(), socketserver.ForkingUnixStreamServer(address, Call) as server:
        print("Ready", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    command, address, *rest = sys.argv[1:]
    sys.exit(call(address, rest) if command == "call" else serve(address, *rest))
