//! The location of a bucket node: `s3://bucket/prefix?option=value&...`.
//!
//! A location is written to `lrrc.toml` and into messages, so one that could hold a secret is
//! refused, and no refusal repeats any of it.

use object_store::path::Path;
use url::Url;

const NO_SECRETS: &str = "credentials go in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or with \
                          ?env=NAME in NAME_ACCESS_KEY_ID and NAME_SECRET_ACCESS_KEY";
/// S3 allows keys of 1,024 bytes, and a node's own paths take up to 111 of them.
const MAX_PREFIX: usize = 900;

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Address {
    pub text: String,
    pub bucket: String,
    /// Empty, or ending in `/`.
    pub prefix: String,
    pub endpoint: Option<Url>,
    pub region: Option<String>,
    /// What stands in place of `AWS` in the names of this node's environment variables.
    pub env: Option<String>,
    /// Whether the machine's metadata service may be asked for credentials.
    pub instance_role: bool,
}

impl Address {
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::parse_parts(text).map_err(|why| format!("an s3:// location {why}"))
    }

    fn parse_parts(text: &str) -> Result<Self, String> {
        if text.contains('@') {
            return Err(format!("may not hold a user or password; {NO_SECRETS}"));
        }
        let rest = text.strip_prefix("s3://").unwrap_or_default();
        let (path, options) = rest.split_once('?').unwrap_or((rest, ""));
        let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
        let starts_well = bucket.starts_with(|c: char| c.is_ascii_alphanumeric());
        if !starts_well || !is_word(bucket, 255, ".-_") {
            return Err("begins with a bucket's name, as in s3://bucket/prefix".into());
        }
        if prefix.contains(['&', '#']) {
            return Err("has its options after a `?`, and no `&` or `#` in its prefix".into());
        }
        let prefix = Path::parse(prefix).ok();
        let prefix = prefix.filter(|prefix| prefix.as_ref().len() <= MAX_PREFIX);
        let prefix = prefix.ok_or_else(|| {
            format!(
                "takes a prefix of at most {MAX_PREFIX} bytes, without `//`, `.` or `..` parts or \
                 control characters"
            )
        })?;
        let mut address = Self {
            text: text.to_owned(),
            bucket: bucket.to_owned(),
            prefix: String::from_iter(prefix.parts().map(|part| format!("{}/", part.as_ref()))),
            ..Self::default()
        };
        for (name, value) in url::form_urlencoded::parse(options.as_bytes()) {
            address.set(&name, &value)?;
        }
        Ok(address)
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        let repeated = match name {
            "endpoint" => {
                let url = endpoint(value).map_err(|why| format!("has an endpoint that {why}"))?;
                self.endpoint.replace(url).is_some()
            }
            "region" if is_region(value) => self.region.replace(value.into()).is_some(),
            "region" => return Err("takes a region such as eu-west-1".into()),
            "env" if is_word(value, 32, "_") && value == value.to_uppercase() => {
                self.env.replace(value.into()).is_some()
            }
            "env" => {
                return Err(format!(
                    "takes for `env` a name of up to 32 capitals, digits and `_`; {NO_SECRETS}"
                ));
            }
            "role" if value == "instance" => std::mem::replace(&mut self.instance_role, true),
            "role" => return Err("knows only `role=instance`".into()),
            _ => {
                return Err(format!(
                    "takes only the options endpoint, region, env and role; {NO_SECRETS}"
                ));
            }
        };
        if repeated {
            Err(format!("gives `{name}` twice"))
        } else {
            Ok(())
        }
    }
}

/// The error completes "an endpoint that".
pub(super) fn endpoint(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).ok();
    let url = url.filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or("is not a URL such as https://host:port")?;
    let extra = url.query().or(url.fragment()).or(url.password());
    if extra.is_some() || !url.username().is_empty() {
        return Err(format!("holds a user, password or query; {NO_SECRETS}"));
    }
    // The signer panics on characters that `Url` lets through and HTTP does not.
    if is_word(url.as_str(), 1024, ":/.-_~[]") {
        Ok(url)
    } else {
        Err("holds characters other than letters, digits and :/.-_~[]".into())
    }
}

pub(super) fn is_region(text: &str) -> bool {
    is_word(text, 32, "-_")
}

/// Whether `text` is 1 to `most` ASCII letters, digits and characters of `also`.
pub(super) fn is_word(text: &str, most: usize, also: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || also.contains(c);
    (1..=most).contains(&text.len()) && text.chars().all(allowed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_of_a_location_is_understood() {
        let text = "s3://vault/a/b c/?endpoint=http%3A//[::1]:9000&region=lab&env=NAS";
        let expected = Address {
            text: text.into(),
            bucket: "vault".into(),
            prefix: "a/b c/".into(),
            endpoint: "http://[::1]:9000".parse().ok(),
            region: Some("lab".into()),
            env: Some("NAS".into()),
            instance_role: false,
        };
        assert_eq!(Address::parse(text), Ok(expected));
        assert_eq!(Address::parse("s3://vault").unwrap().prefix, "");
    }

    #[test]
    fn a_secret_is_refused_and_not_repeated() {
        for text in [
            "s3://key:Hunter2@vault/n1",
            "s3://key:Hun/Hunter2@vault/n1",
            "s3://key:Hunter2/n1",
            "s3://vault/n1?secret_access_key=Hunter2",
            "s3://vault/n1&secret=Hunter2",
            "s3://vault/n1?Hunter2",
            "s3://vault/n1?env=Hunter2",
            "s3://vault/n1?endpoint=https://key:Hunter2@host",
            "s3://vault/n1?endpoint=https://key:Hunter2%40host",
            "s3://vault/n1?endpoint=https://host/?token=Hunter2",
        ] {
            let message = Address::parse(text).unwrap_err();
            assert!(!message.contains("Hunter2"), "{message}");
        }
    }

    #[test]
    fn a_malformed_location_names_its_flaw() {
        for (text, flaw) in [
            ("s3://", "bucket's name"),
            ("s3://../x", "bucket's name"),
            ("s3://vault/a//b", "prefix"),
            ("s3://vault/../b", "prefix"),
            ("s3://vault?endpoint=host:9000", "not a URL"),
            ("s3://vault?endpoint=http://a{b", "characters"),
            ("s3://vault?region=a/b", "region"),
            ("s3://vault?region=a&region=b", "twice"),
            ("s3://vault?role=admin", "role=instance"),
        ] {
            let message = Address::parse(text).unwrap_err();
            assert!(message.contains(flaw), "{text}: {message}");
        }
    }
}
