"""The JavaScript of design documents, run by QuickJS in worker processes that can be killed."""
