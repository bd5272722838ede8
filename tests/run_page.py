"""Run the examples of a Markdown page in order: `python` blocks as code, and `pycon` as doctests.

Pages change JAX's settings, so each needs a process of its own.
"""

import doctest
import re
import sys
from pathlib import Path

if __name__ == "__main__":
    page, names = Path(sys.argv[1]), {"__name__": "__main__"}
    blocks = re.findall(r"^```(python|pycon)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    for language, code in blocks:
        if language == "python":
            exec(compile(code, page, "exec"), names)
        else:
            test = doctest.DocTestParser().get_doctest(code, names, page.name, None, None)
            if doctest.DocTestRunner().run(test, clear_globs=False).failed:
                sys.exit(1)
            names = test.globs
    print("ran", len(blocks))
