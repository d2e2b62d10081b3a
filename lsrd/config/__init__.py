"""Reads YAML config files into validated settings, and reports the file, line and cause of errors.

The config sections that belong to no protocol, such as `mqtt` and `limits`, are defined here too.

`document.py` loads the YAML, `settings.py` builds the model of a whole config, and `reader.py`
validates the one against the other.
"""
