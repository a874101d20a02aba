"""The parts of talking to S3 that need no service."""

from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials as BotoCredentials
from hypothesis import given
from hypothesis import strategies as st
from support.harness import MIB, wait_until

import blobio
from blobio.blob import StreamedBlob
from blobio.tiers.gatherer import Gatherer
from blobio.tiers.s3.faults import Fault, Kind
from blobio.tiers.s3.signing import Credentials, format_query, signed

QUERIES = st.dictionaries(
    st.sampled_from(["prefix", "list-type", "start-after", "uploadId", "uploads", "partNumber"]),
    st.text(),
)


@given(st.text(), QUERIES, st.sampled_from([None, "a/token+=="]), st.booleans())
def test_a_signature_is_the_one_that_botocore_makes(key, query, token, has_body):
    path, stamp = f"/bucket/{quote(key)}", "20260102T030405Z"
    headers = {"host": "s3.example", "range": "bytes=0-9"} | (
        {"content-md5": "x"} if has_body else {}
    )
    target = f"{path}?{format_query(query)}" if query else path
    ours = signed("PUT", target, headers, Credentials("id", "secret", token), "eu-west-1", stamp)
    signature = ours.pop("authorization")
    request = AWSRequest("PUT", f"https://s3.example{path}", ours, params=query)
    request.context["timestamp"] = stamp
    signer = S3SigV4Auth(BotoCredentials("id", "secret", token), "s3", "eu-west-1")
    text = signer.string_to_sign(request, signer.canonical_request(request))
    assert signature.endswith(f"Signature={signer.signature(text, request)}")
    assert f"Credential={signer.scope(request)}, " in signature
    assert ours.get("x-amz-security-token") == token


@pytest.mark.parametrize(
    ("status", "code", "kind", "errno"),
    [
        (404, "NoSuchKey", Kind.OBJECT, 2),
        (404, "", Kind.OBJECT, 5),  # from something that is not S3
        (403, "AccessDenied", Kind.OBJECT, 5),
        (403, "QuotaExceeded", Kind.OBJECT, 28),
        (400, "EntityTooLarge", Kind.OBJECT, 27),
        (501, "NotImplemented", Kind.OBJECT, 5),
        (503, "SlowDown", Kind.THROTTLING, 11),
        (429, "", Kind.THROTTLING, 11),
        (400, "RequestTimeout", Kind.PASSING, 5),
        (503, "ServiceUnavailable", Kind.PASSING, 11),
        (502, "", Kind.PASSING, 5),
        (400, "ExpiredToken", Kind.CREDENTIALS, None),
        (403, "RequestTimeTooSkewed", Kind.BUCKET, None),
        (404, "NoSuchBucket", Kind.BUCKET, None),
        (301, "PermanentRedirect", Kind.BUCKET, None),
    ],
)
def test_what_an_error_means(status, code, kind, errno):
    body = f'<Error xmlns="urn:any"><Code>{code}</Code></Error>' if code else "<html>no"
    fault = Fault.parse(status, body.encode())
    assert fault.kind is kind and (code or str(status)) in str(fault)
    assert errno is None or fault.as_error("key", "GET").errno == errno


def test_a_gather_reads_only_so_much_ahead_and_closes_what_it_leaves():
    opened, read, closed = [], [], []

    def open_blob(udig):
        def chunks():
            read.append(udig)
            yield bytes(MIB)

        opened.append(udig)
        return StreamedBlob(udig, MIB, chunks(), lambda: closed.append(udig))

    udigs = [f"{n}" for n in range(60)]
    with ThreadPoolExecutor(60) as pool:
        gatherer = Gatherer(open_blob, pool, 60)
        blobs = gatherer.gather(udigs, 1 << 40)
        assert next(blobs).udig == "0"
        wait_until(lambda: len(opened) == 60)
        assert len(read) <= 26
        blobs.close()
        wait_until(lambda: len(closed) == 60)
        assert [blob.udig for blob in gatherer.gather(udigs, 1 << 40)] == udigs


@given(st.binary() | st.text().map(lambda text: f"<E><Message>{text}</Message></E>".encode()))
def test_any_body_makes_one_line_and_never_a_missing_blob(body):
    error = Fault.parse(404, body).as_error("key", "GET")
    assert not isinstance(error, blobio.NotFound) and len(str(error).splitlines()) == 1
