"""Each notebook becomes a page of the site, from its stored outputs. Nothing is run."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter


def on_files(files: Files, config: MkDocsConfig) -> None:
    exporter = MarkdownExporter()
    for path in sorted((Path(config.docs_dir).parent / "notebooks").glob("*.ipynb")):
        text, resources = exporter.from_filename(str(path), {"output_files_dir": path.stem})
        text = text.replace("](../docs/", "](../")
        text = text.replace('<table border="1" class="dataframe">', "<table>")  # the theme styles only plain tables
        text = re.sub(r"<style scoped>.*?</style>", "", text, flags=re.DOTALL)
        text += f"\n\n[Download this notebook]({path.name})\n"
        contents = {f"{path.stem}.md": text, path.name: path.read_bytes(), **resources["outputs"]}
        for name, content in contents.items():
            files.append(File.generated(config, f"notebooks/{Path(name).as_posix()}", content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Pages link to a notebook as it lies in a clone. On the site the link leads to its page."""
    return re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb", r"](\1.md", markdown)
