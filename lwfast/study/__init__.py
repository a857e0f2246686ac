"""The experiments of Oriol and Miot's section 4. Run `python -m lwfast.study --help`.

The command and the files that it writes are the interface; these modules are private.
"""
