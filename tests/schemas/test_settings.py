import os
import traceback

import pytest

from foreband.schemas.errors import SettingsError
from foreband.schemas.settings import Settings, load_settings

SECRET = "correct-horse"


@pytest.fixture
def load(tmp_path, monkeypatch):
    for name in list(os.environ):
        if name.upper().startswith("FOREBAND_"):
            monkeypatch.delenv(name)

    def load(toml="", variables=None, **flags):
        path = tmp_path / "settings.toml"
        path.write_text(toml, encoding="utf-8")
        for name, value in (variables or {}).items():
            monkeypatch.setenv(f"FOREBAND_{name}", value)
        return load_settings(path, **flags)

    return load


def test_defaults_count_as_unsaid(load):
    assert load() == Settings()
    assert load("\ufeffhorizon = 3", step=None).model_fields_set == {"horizon"}


def test_flags_beat_variables_which_beat_the_file(load):
    toml = 'prefix = "file"\nhorizon = 1\nport = 1'
    settings = load(toml, {"HORIZON": "2", "PORT": "2"}, port=0, horizon=None)
    assert (settings.prefix, settings.horizon, settings.port) == ("file", 2, 0)


def test_tables_merge_setting_by_setting(load):
    toml = "[limits]\nseries = 5\nnesting = 5\ncovariates = 5"
    limits = load(toml, {"LIMITS__NESTING": "6"}, limits={"covariates": 7}).limits
    assert (limits.series, limits.nesting, limits.covariates) == (5, 6, 7)


def test_lists_are_replaced(load):
    assert load('known = ["a"]', {"KNOWN": '["b"]'}).known == ("b",)


@pytest.mark.parametrize(
    ("toml", "variables", "message"),
    [
        ("horizen = 3", {}, "setting horizen: there is no such setting"),
        ("[input]\nformat = 'xml'", {}, "setting input.format: .*'json'"),
        ("step = 1h", {}, "cannot read the settings in .*line 1"),
        ("", {"STEP": "1m"}, "setting step: '1m' is not a length of time"),
        ("", {"KNOWN": "a,b"}, "known.*write lists as JSON"),
        ("[schema_registry]\nurl = 'registry:8081'", {}, "schema_registry.url: write one URL"),
        ("[schema_registry]\nurl = 'http://a,http://b'", {}, "write one URL"),
        ("[schema_registry]\nurl = 'http://a'\nusername = 'u'", {}, "a username and a password"),
        ("[schema_registry]\ntoken = 't'", {}, "need a url"),
        ("[kafka]\nsasl_mechanism = 'OAUTHBEARER'", {}, "needs security_protocol SASL_SSL"),
        (
            "[kafka]\nsasl_mechanism = 'OAUTHBEARER'\nsecurity_protocol = 'SASL_SSL'",
            {},
            "needs oauth_token_url",
        ),
        ("[kafka]\noauth_client_id = 'a'", {}, "need sasl_mechanism OAUTHBEARER"),
        ("[kafka.sasl_extensions]\nauth = 'a'", {}, "kafka.sasl_extensions: a name is letters"),
    ],
)
def test_errors_are_one_line_that_names_the_cause(load, toml, variables, message):
    with pytest.raises(SettingsError, match=message) as caught:
        load(toml, variables)
    assert "\n" not in str(caught.value)


def test_an_absent_file_is_named(tmp_path):
    with pytest.raises(SettingsError, match=r"absent\.toml"):
        load_settings(tmp_path / "absent.toml")


def test_secrets_are_kept_but_never_shown(load):
    settings = load(f"[kafka]\nkey_password = '{SECRET}'", {"KAFKA__PASSWORD": SECRET})
    assert settings.kafka.password.get_secret_value() == SECRET
    assert SECRET not in f"{settings} {settings!r} {settings.model_dump_json()}"


@pytest.mark.parametrize(
    ("toml", "variables"),
    [
        (f"[kafka]\npasword = '{SECRET}'", {}),
        (f"[kafka]\npassword = ['{SECRET}']", {}),
        (f"[kafka]\npassword = {SECRET}", {}),
        (f"[schema_registry]\nurl = 'https://u:{SECRET}@registry'", {}),
        (f"[schema_registry]\nurl = 'https://u:{SECRET}/x@registry'", {}),
        (f"[schema_registry]\ntoken = '{SECRET} '", {}),
        (f"[kafka]\noauth_client_secret = '{SECRET}'", {}),
        ("min = 2\nmax = 1", {"KAFKA__PASSWORD": SECRET}),
        ("", {"KAFKA": f'{{"password": "{SECRET}"'}),
    ],
)
def test_secrets_never_reach_errors(load, toml, variables):
    with pytest.raises(SettingsError) as caught:
        load(toml, variables)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("variable", "meant"),
    [
        ("BROKER", "BROKERS"),
        ("KAFKA_PASSWORD", "KAFKA__PASSWORD"),
        ("KAFKA__PASSWORD", None),
        ("TRITON_SERVICE_HOST", None),
        ("RETRAINER_PORT_6067_TCP", None),
    ],
)
def test_a_misspelt_variable_is_pointed_out(load, caplog, variable, meant):
    load("", {variable: SECRET})
    assert caplog.text.endswith(f"did you mean FOREBAND_{meant}?\n") if meant else not caplog.text
    assert SECRET not in caplog.text


def test_extensions_keep_their_case_in_a_variable(load):
    login = "[kafka]\nsecurity_protocol = 'SASL_SSL'\nsasl_mechanism = 'OAUTHBEARER'\n"
    client = "oauth_token_url = 'https://idp/token'\noauth_client_id = 'a'"
    variables = {
        "KAFKA__OAUTH_CLIENT_SECRET": SECRET,
        "KAFKA__SASL_EXTENSIONS": '{"logicalCluster": "lkc-1"}',
    }
    settings = load(login + client, variables)
    assert settings.kafka.sasl_extensions == {"logicalCluster": "lkc-1"}
    assert SECRET not in f"{settings!r} {settings.model_dump_json()}"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_may_be_in_any_encoding_of_unicode(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes('unit = "m³"\r\n'.encode(encoding))
    assert load_settings(tmp_path / "a.toml").unit == "m³"


def test_a_file_in_a_code_page_is_refused_with_the_remedy(tmp_path):
    (tmp_path / "a.toml").write_bytes('unit = "m³"'.encode("cp1252"))
    with pytest.raises(SettingsError, match="save it as UTF-8"):
        load_settings(tmp_path / "a.toml")
