"""Checks requests and answers against the OpenAPI description."""

import re

from jsonschema import Draft202012Validator


def described(description, name):
    return {"$ref": f"#/components/schemas/{name}", "components": description["components"]}


def check_against(description, method, path, body, status, answer):
    def check(part, value):
        schema = part["content"]["application/json"]["schema"]
        Draft202012Validator(schema | {"components": description["components"]}).validate(value)

    (operation,) = (
        methods[method.lower()]
        for pattern, methods in description["paths"].items()
        if re.fullmatch(re.sub("{.*?}", "[^/]+", pattern), f"/api/v1{path.partition('?')[0]}")
    )
    response = operation["responses"][str(status) if status < 300 else "default"]
    if answer is None:
        assert "content" not in response
    else:
        check(response, answer)
    if status < 300 and body is not None:
        check(operation["requestBody"], body)
