"""Four file types that can each hold a flat set of named members: arrays, integers and lines of ASCII text.

Every module here has the same four names:

``recognises(head)``
    Whether a file that begins with these bytes is of its type.
``write(file, members)``
    Store the members in an open binary file.
``read(file, names)``
    Those of the named members that the file holds. An array may come back with other axes of length one.
``MAX_ARRAY_BYTES``
    The largest array that the type can hold.
"""

import numpy as np

Members = dict[str, np.ndarray | int | str]
