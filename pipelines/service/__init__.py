r"""The live service: a line of parts, with the journal beneath.

    sources -> signals -> supervisor -> advisor -> outlets
                  \________ journal ________/

`docs/architecture.md` follows one reading along it.
"""
