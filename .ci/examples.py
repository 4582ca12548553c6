"""Run the examples of the README and the manual, or of the pages named, each in an empty folder.

A block with a title is a file. A page's Python blocks form one script. In shell blocks, the
rn-ssm lines run. A block after <!-- not run --> is left out.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r'^(<!-- not run -->\n)?```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)


def commands_of(page, folder):
    script = ""
    for skipped, language, title, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            Path(folder, title).write_text(text, encoding="utf-8")
        elif language == "python" and not skipped:
            script += text
        elif language == "sh" and not skipped:
            lines = (shlex.split(line, comments=True) for line in text.splitlines())
            yield from (["-m", "rn_ssm", *words[1:]] for words in lines if words[:1] == ["rn-ssm"])
    if script:
        Path(folder, "example.py").write_text(script, encoding="utf-8")
        yield ["example.py"]


def run_page(page, is_quiet):
    environment = os.environ | {"MPLBACKEND": "agg", "TQDM_DISABLE": "1"}
    with tempfile.TemporaryDirectory() as folder:
        for words in commands_of(page, folder):
            print(f"{page.name}: {shlex.join(words)}", flush=True)
            subprocess.run(
                [sys.executable, *words],
                cwd=folder,
                env=environment,
                check=True,
                stdout=subprocess.DEVNULL if is_quiet else None,
            )


def main():
    named = list(map(Path, sys.argv[1:]))
    pages = named or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    with ThreadPoolExecutor(1 if named else 2) as pool:
        list(pool.map(run_page, pages, [not named] * len(pages)))


if __name__ == "__main__":
    main()
