"""Keeping credentials out of what aiohttp logs."""

import logging
import re

from aiohttp.http_exceptions import HttpProcessingError

_PASSWORD = re.compile(r"(?<=password=)[^&\s]+|(?<=://)[^\s/]+(?=@)", re.IGNORECASE)


def redact_logs() -> None:
    logging.getLogger("sofadb.access").addFilter(_mask_urls)
    logging.getLogger("aiohttp.server").addFilter(_drop_quotes)


def _mask_urls(record: logging.LogRecord) -> bool:
    record.msg, record.args = _PASSWORD.sub("*****", record.getMessage()), ()
    return True


def _drop_quotes(record: logging.LogRecord) -> bool:
    """The parser's errors quote the line at fault, which may be an Authorization header."""
    if record.exc_info and isinstance(error := record.exc_info[1], HttpProcessingError):
        record.msg, record.args = f"{record.getMessage()}: {type(error).__name__}", ()
        record.exc_info = None
    return True
