"""The entry point: runs a command, and turns its failures into messages and exit codes."""

import atexit
import contextlib
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

from rn_ssm.cli.parser import build_parser
from rn_ssm.errors import FilterError, FilterWarning, InputError


def script() -> int:
    """`main` in its own process, where collecting the libraries' objects would cost a third."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    return main()


def main(argv: Sequence[str] | None = None) -> int:
    """0 on success, 1 if a method fails, 2 on bad input and 130 on Ctrl-C."""
    options = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FilterWarning)
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
            # Imported only now, so that --help does not wait for numpy.
            from rn_ssm.cli import methods, outputs

            outputs.check_targets(options)
            methods.import_methods(options)
            with _cluster(getattr(options, "scheduler", None)):
                importlib.import_module(f"rn_ssm.cli.{options.module}").run(options)
        sys.stdout.flush()
    except (InputError, ImportError, FilterError) as error:
        _say(f"error: {error}")
        return 2 if isinstance(error, InputError | ImportError) else 1
    except MemoryError:
        _say("error: out of memory. Ask for fewer particles, paths or times.")
        return 1
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except BrokenPipeError:  # the reader has left, as `head` does
        _discard_output()
    except OSError as error:
        _discard_output()
        _say(f"error: {error.filename or 'the output'}: {error.strerror or error}.")
        return 2
    return 0


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    """Send joblib's jobs to the Dask scheduler at this address, if there is one."""
    if address is None:
        yield
        return
    import joblib

    try:
        from distributed import Client

        client = Client(address, timeout="10s")
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'rn-ssm[cluster]'.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect. {error}") from None
    with client, joblib.parallel_config(backend="dask"):
        yield


def _discard_output() -> None:
    """Python's last flush must not fail again."""
    with contextlib.suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _say(message: str) -> None:
    with contextlib.suppress(OSError):  # the exit code still tells
        print(f"rn-ssm: {message}", file=sys.stderr)
