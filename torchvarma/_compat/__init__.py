"""All that exists only so that files of earlier releases still open.

`paths` forwards the private modules that old pickles name, and `stand_ins` takes the place of
classes that are gone. `results` upgrades the plain data of results, and `modules` the states of
modules. The classes call these from their loading hooks, and know nothing more.
"""
