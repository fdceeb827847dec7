"""Other processes for the tests. Most are forked from a server that has imported torch once."""

import gc
import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
TORCHRUN = "-m torch.distributed.run --standalone --local-addr=127.0.0.1 --nproc-per-node=2".split()
FORKED_RANKS = [*TORCHRUN, "--start-method=fork", "--run-path"]  # then a script, but not `-m`
PATIENCE = 600  # seconds

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(
    "torch_grhmc torch._dynamo torch.distributed.run pandas matplotlib.pyplot pytest".split()
)


def python(*arguments, cwd=None, **environment):
    """Run a fresh interpreter with the project importable."""
    env = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=env, timeout=PATIENCE, capture_output=True, text=True
    )


def _as_python(arguments, cwd, environment, folder):
    gc.freeze()  # a collection would make this process copy all the server's memory
    os.environ.update(environment)
    os.chdir(cwd)
    for stream, name in ((sys.stdout, "out"), (sys.stderr, "err")):
        os.dup2(os.open(Path(folder, name), os.O_WRONLY | os.O_CREAT), stream.fileno())
    is_module = arguments[0] == "-m"
    sys.argv = arguments[is_module:]
    (runpy.run_module if is_module else runpy.run_path)(sys.argv[0], run_name="__main__")


class Forked:
    """Starts a script, or `-m` and a module, as `python` would."""

    def __init__(self, *arguments, cwd="."):
        self._folder = tempfile.TemporaryDirectory()
        self._arguments = list(map(str, arguments))
        settings = self._arguments, Path(cwd).resolve(), dict(os.environ), self._folder.name
        self._process = _SERVER.Process(target=_as_python, args=settings)
        self._process.start()

    def wait(self):
        self._process.join(PATIENCE)
        self._process.kill()
        with self._folder as folder:
            texts = [Path(folder, name).read_text() for name in ("out", "err")]
        return subprocess.CompletedProcess(self._arguments, self._process.exitcode, *texts)


def forked(*arguments, cwd="."):
    return Forked(*arguments, cwd=cwd).wait()


def two_ranks(script, *arguments, cwd):
    """Run the text `script` under torchrun."""
    (cwd / "job.py").write_text(script)
    return forked(*FORKED_RANKS, cwd / "job.py", *arguments, cwd=cwd)


def succeeds(done):
    assert done.returncode == 0, done.stderr
    return done.stdout
