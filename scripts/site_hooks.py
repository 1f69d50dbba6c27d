"""MkDocs hooks that add the README, the files that the docs link to, and the docstrings to the site."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")
PUBLIC = (
    "CBO BlackBox minimize Minimizer MinimizeResult sample scipy_method Diagnostics "
    "optuna lightning transformers skorch variants schemes theory plot"
)


def _source_page(name: str) -> str:
    path = ROOT / name
    files = sorted(path.glob("*.py")) if path.is_dir() else [path]
    parts = (f"## {file.name}\n\n````python\n{file.read_text('utf-8')}````\n" for file in files)
    return f"---\nsearch: {{exclude: true}}\n---\n# {name}\n\n" + "\n".join(parts)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    for page in ROOT.glob("docs/*.md"):
        for name in OUTSIDE.findall(page.read_text("utf-8")):
            pages[posixpath.join("source", f"{name}.md")] = _source_page(name)
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri == "api.md":
        markdown += "".join(f"\n::: torch_cbo.{name}\n" for name in PUBLIC.split())
    return OUTSIDE.sub(r"](source/\1.md)", markdown)
