"""Fits the docstrings to the API reference. mkdocs.yml loads this as a Griffe extension."""

import re

import griffe

SHARED_ENTRY = re.compile(r"^    \w+(, \w+)+(?=: )", re.MULTILINE)
HEADING = re.compile(r"^## (.*)\n", re.MULTILINE)


class Manual(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if docstring := obj.docstring:
            # In "a, b: ...", Griffe would take whatever follows a space for a type.
            text = SHARED_ENTRY.sub(lambda names: names[0].replace(", ", ",\xa0"), docstring.value)
            # The env's headings would crowd the table of contents.
            docstring.value = HEADING.sub(r"**\1.** ", text)

    def on_class_members(self, *, cls, **_):
        for name, member in list(cls.members.items()):
            if member.docstring and member.docstring.value.startswith("Internal"):
                cls.del_member(name)
