"""This release's number. It is a constant since asking the package's metadata is slow."""

VERSION = "0.3.0"
