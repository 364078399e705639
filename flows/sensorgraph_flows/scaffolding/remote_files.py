"""Copy files from S3, for `init`."""

import glob
from pathlib import Path, PurePosixPath

from sensorgraph.core.errors import SensorgraphError

SCHEME = "s3://"


def local_copy(given: str, scratch: Path) -> Path:
    """Return a path as it is, or download a file, a folder or a glob from S3 into a folder that is
    not there yet.
    """
    if not given.startswith(SCHEME):
        return Path(given)
    try:
        from botocore.exceptions import BotoCoreError
        from s3fs import S3FileSystem
    except ImportError:
        raise SensorgraphError(
            f"{given}: this needs the `s3` extra. Install sensorgraph with it."
        ) from None
    try:
        bucket = S3FileSystem()
        matches = bucket.glob(given) if glob.has_magic(given) else [given]
        # A console makes a folder as an empty object whose key ends in a slash.
        keys = [
            PurePosixPath(key)
            for match in matches
            for key in bucket.find(match)
            if not key.endswith("/")
        ]
        if not keys:
            raise SensorgraphError(
                f"{given}: there is no such file or folder. Check the bucket and the key."
            )
        for key in keys:
            if ".." in key.parts:
                raise SensorgraphError(
                    f"{SCHEME}{key}: a key with '..' cannot be a file's name. Rename it."
                )
            (scratch / key).parent.mkdir(parents=True, exist_ok=True)
            bucket.get_file(str(key), str(scratch / key))
    except (OSError, BotoCoreError) as error:
        raise SensorgraphError(
            f"{given}: it cannot be read ({error}). "
            "Check the AWS credentials, and any AWS_ENDPOINT_URL."
        ) from None
    return scratch / keys[0] if len(keys) == 1 else scratch
