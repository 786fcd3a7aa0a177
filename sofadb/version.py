"""The release number, read by the build and by the server."""

VERSION = "0.1.0"
