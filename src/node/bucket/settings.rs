//! Where a node's server is and how to sign for it, from its address and the environment.

use object_store::aws::AmazonS3Builder;
use url::{Host, Url};

use super::address::{self, Address};

/// Options that `object_store` knows by the same names.
const PASSED_ON: [&str; 5] = [
    "UNSIGNED_PAYLOAD",
    "CHECKSUM_ALGORITHM",
    "SERVER_SIDE_ENCRYPTION",
    "SSE_KMS_KEY_ID",
    "SSE_BUCKET_KEY_ENABLED",
];

/// One way to get credentials, by the variables that it reads.
struct Source {
    required: &'static [&'static str],
    optional: &'static [&'static str],
}

/// In the order that `object_store` tries them. Given none, it would ask the metadata service.
const SOURCES: [Source; 4] = [
    Source {
        required: &["ACCESS_KEY_ID", "SECRET_ACCESS_KEY"],
        optional: &["SESSION_TOKEN"],
    },
    Source {
        required: &["WEB_IDENTITY_TOKEN_FILE", "ROLE_ARN"],
        optional: &["ROLE_SESSION_NAME", "ENDPOINT_URL_STS"],
    },
    Source {
        required: &["CONTAINER_CREDENTIALS_RELATIVE_URI"],
        optional: &[],
    },
    Source {
        required: &[
            "CONTAINER_CREDENTIALS_FULL_URI",
            "CONTAINER_AUTHORIZATION_TOKEN_FILE",
        ],
        optional: &[],
    },
];

/// Not `Debug`, since it holds the secret.
pub(super) struct Settings {
    /// A file of certificates to trust beside the system's.
    pub ca_bundle: Option<String>,
    pub bucket: Bucket,
    pub builder: AmazonS3Builder,
}

/// What a request about the whole bucket needs.
pub(super) struct Bucket {
    pub url: Url,
    /// The server's name without the bucket's, which is the same for all its buckets.
    pub service: String,
    pub region: String,
    pub requester_pays: bool,
}

impl Settings {
    /// `lookup` reads an environment variable. No error repeats a variable's value.
    pub fn new(address: &Address, lookup: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let environment = Environment {
            family: address.env.as_deref().unwrap_or("AWS"),
            lookup: &lookup,
        };
        let endpoint = match &address.endpoint {
            Some(endpoint) => Some(endpoint.clone()),
            None => environment.endpoint()?,
        };
        let region = match &address.region {
            Some(region) => region.clone(),
            None => environment.region()?,
        };
        let server = match endpoint {
            Some(endpoint) => endpoint,
            None => address::endpoint(&format!("https://s3.{region}.amazonaws.com"))?,
        };
        let virtual_hosted = environment.switch("VIRTUAL_HOSTED_STYLE_REQUEST")?;
        let (url, service) = locate(server, &address.bucket, virtual_hosted)?;
        let bucket = Bucket {
            url,
            service,
            region,
            requester_pays: environment.switch("REQUEST_PAYER")?,
        };
        // In this style `object_store` takes the endpoint as the bucket's whole address.
        let mut builder = AmazonS3Builder::new()
            .with_virtual_hosted_style_request(true)
            .with_endpoint(bucket.url.as_str().trim_end_matches('/'))
            .with_bucket_name(&address.bucket)
            .with_region(&bucket.region)
            .with_request_payer(bucket.requester_pays);

        let credential_keys = if address.instance_role {
            Vec::new()
        } else {
            environment.credential_keys()?
        };
        let credentials = credential_keys
            .into_iter()
            .map(|key| (key, environment.own(key)));
        let options = PASSED_ON.map(|key| (key, environment.first_of(&[key])));
        for (key, found) in credentials.chain(options) {
            let Some(Variable { name, value }) = found else {
                continue;
            };
            // Most of them go into a header, and the signer panics on what no header can hold.
            if value.contains(char::is_control) {
                return Err(format!("{name} holds a control character; set it again"));
            }
            let key = format!("aws_{}", key.to_ascii_lowercase()).parse();
            builder = builder.with_config(key.map_err(|_| format!("{name} is unknown"))?, value);
        }
        Ok(Self {
            ca_bundle: environment.first_of(&["CA_BUNDLE"]).map(|path| path.value),
            bucket,
            builder,
        })
    }
}

/// The environment variables of one node. A *key* is a variable's name without its family.
struct Environment<'a> {
    /// What the names begin with: `AWS`, or the `env` of the location.
    family: &'a str,
    lookup: &'a dyn Fn(&str) -> Option<String>,
}

/// A variable that is set and not blank. Not `Debug`, since it may hold the secret.
struct Variable {
    name: String,
    value: String,
}

impl Environment<'_> {
    fn read(&self, family: &str, key: &str) -> Option<Variable> {
        let name = format!("{family}_{key}");
        let value = (self.lookup)(&name)?.trim().to_owned();
        (!value.is_empty()).then_some(Variable { name, value })
    }

    /// For credentials, which never fall back, so that one server is not shown those of another.
    fn own(&self, key: &str) -> Option<Variable> {
        self.read(self.family, key)
    }

    /// The first of `keys` that is set in the node's own family, or else in `AWS`.
    fn first_of(&self, keys: &[&str]) -> Option<Variable> {
        let first_in = |family| keys.iter().find_map(|key| self.read(family, key));
        first_in(self.family).or_else(|| first_in("AWS"))
    }

    fn switch(&self, key: &str) -> Result<bool, String> {
        self.first_of(&[key]).map_or(Ok(false), parse_switch)
    }

    fn endpoint(&self) -> Result<Option<Url>, String> {
        let found = self.first_of(&["ENDPOINT_URL_S3", "ENDPOINT_URL", "ENDPOINT"]);
        let Some(Variable { name, value }) = found else {
            return Ok(None);
        };
        let url = address::endpoint(&value).map_err(|why| format!("{name} {why}"))?;
        Ok(Some(url))
    }

    fn region(&self) -> Result<String, String> {
        match self.first_of(&["REGION", "DEFAULT_REGION"]) {
            None => Ok("us-east-1".to_owned()),
            Some(Variable { value, .. }) if address::is_region(&value) => Ok(value),
            Some(Variable { name, .. }) => Err(format!("{name} is not a region such as eu-west-1")),
        }
    }

    /// The keys of the first source that has all the variables that it requires.
    fn credential_keys(&self) -> Result<Vec<&'static str>, String> {
        for source in SOURCES {
            if source.required.iter().all(|key| self.own(key).is_some()) {
                return Ok([source.required, source.optional].concat());
            }
        }
        let family = self.family;
        Err(format!(
            "has no credentials; set {family}_ACCESS_KEY_ID and {family}_SECRET_ACCESS_KEY, \
             or on EC2 add role=instance to its location"
        ))
    }
}

fn parse_switch(Variable { name, value }: Variable) -> Result<bool, String> {
    match value.to_ascii_lowercase().as_str() {
        // The last is what AWS's own tools take for a request's payer.
        "1" | "true" | "on" | "yes" | "y" | "requester" => Ok(true),
        "0" | "false" | "off" | "no" | "n" => Ok(false),
        _ => Err(format!("{name} is neither true nor false")),
    }
}

/// The address of `bucket` on `server`, and the server's own name.
fn locate(mut server: Url, bucket: &str, virtual_hosted: bool) -> Result<(Url, String), String> {
    let host = server.host_str().unwrap_or_default().to_owned();
    // A number cannot take a name in front of it, so AWS's own tools use the path there too.
    if !virtual_hosted || !matches!(server.host(), Some(Host::Domain(_))) {
        server.set_path(&format!("{}/{bucket}", server.path().trim_end_matches('/')));
        return Ok((server, host));
    }
    // An endpoint may be given with the bucket's name already in it.
    let service = host.strip_prefix(&format!("{bucket}.")).unwrap_or(&host);
    let named = server.set_host(Some(&format!("{bucket}.{service}")));
    named.map_err(|_| "has a bucket whose name cannot be part of a host name")?;
    Ok((server, service.to_owned()))
}

#[cfg(test)]
mod tests {
    use object_store::aws::AmazonS3ConfigKey::{self, *};

    use super::*;

    const KEYS: &str = "AWS_ACCESS_KEY_ID=id AWS_SECRET_ACCESS_KEY=Hunter2 AWS_SESSION_TOKEN=token";

    /// No client is built from these, so nothing is reached.
    fn settings(url: &str, environment: &str) -> Result<Settings, String> {
        let lookup = |name: &str| {
            let mut pairs = environment.split(' ').filter_map(|v| v.split_once('='));
            pairs.find(|pair| pair.0 == name).map(|pair| pair.1.into())
        };
        Settings::new(&Address::parse(url).unwrap(), lookup)
    }

    fn value(settings: &Settings, key: AmazonS3ConfigKey) -> Option<String> {
        settings.builder.get_config_value(&key)
    }

    #[test]
    fn the_location_goes_before_the_environment() {
        let environment = format!("{KEYS} AWS_REGION=far AWS_ENDPOINT_URL_S3=http://127.0.0.1:1");
        let usual = settings("s3://b", &environment).unwrap();
        assert_eq!(value(&usual, Region).unwrap(), "far");
        assert_eq!(value(&usual, Endpoint).unwrap(), "http://127.0.0.1:1/b");
        assert_eq!(value(&usual, Token).unwrap(), "token");
        let url = "s3://b?region=near&endpoint=http://127.0.0.1:2";
        let own = settings(url, &environment).unwrap();
        assert_eq!(value(&own, Region).unwrap(), "near");
        assert_eq!(value(&own, Endpoint).unwrap(), "http://127.0.0.1:2/b");
    }

    #[test]
    fn the_bucket_is_in_the_host_name_or_in_the_path() {
        for (style, options, expected) in [
            (true, "endpoint=https://nas:9", "https://b.nas:9"),
            (true, "endpoint=https://b.nas", "https://b.nas"),
            (true, "endpoint=http://[::1]:9", "http://[::1]:9/b"),
            (true, "region=r", "https://b.s3.r.amazonaws.com"),
            (false, "endpoint=https://nas/s3/", "https://nas/s3/b"),
            (false, "", "https://s3.us-east-1.amazonaws.com/b"),
        ] {
            let environment = format!("{KEYS} AWS_VIRTUAL_HOSTED_STYLE_REQUEST={style}");
            let settings = settings(&format!("s3://b?{options}"), &environment).unwrap();
            assert_eq!(value(&settings, Endpoint).unwrap(), expected);
            assert!(!settings.bucket.service.starts_with("b."));
        }
    }

    #[test]
    fn a_node_with_its_own_variables_never_borrows_credentials() {
        let refusal = settings("s3://b?env=NAS", KEYS).err().unwrap();
        assert!(refusal.contains("NAS_ACCESS_KEY_ID"), "{refusal}");
        let environment =
            format!("{KEYS} AWS_REGION=r NAS_ACCESS_KEY_ID=a NAS_SECRET_ACCESS_KEY=b");
        let own = settings("s3://b?env=NAS", &environment).unwrap();
        assert_eq!(value(&own, SecretAccessKey).unwrap(), "b");
        assert_eq!(value(&own, Token), None);
        assert_eq!(value(&own, Region).unwrap(), "r");
    }

    #[test]
    fn only_a_location_that_asks_for_it_leads_to_the_metadata_service() {
        for partial in [
            "",
            "AWS_ACCESS_KEY_ID=id AWS_SECRET_ACCESS_KEY=",
            "AWS_ROLE_ARN=arn",
            "AWS_CONTAINER_CREDENTIALS_FULL_URI=http://127.0.0.1:1",
        ] {
            let refusal = settings("s3://b", partial).err().unwrap();
            assert!(refusal.contains("has no credentials"), "{refusal}");
        }
        let asked = settings("s3://b?role=instance", KEYS).unwrap();
        assert_eq!(value(&asked, AccessKeyId), None);
    }

    #[test]
    fn object_store_knows_every_variable_that_is_passed_to_it() {
        let sources = SOURCES
            .iter()
            .flat_map(|source| source.required.iter().chain(source.optional));
        for name in sources.chain(&PASSED_ON) {
            let key = format!("aws_{}", name.to_ascii_lowercase());
            assert!(key.parse::<AmazonS3ConfigKey>().is_ok(), "{name}");
        }
    }

    #[test]
    fn a_bad_variable_is_named_and_not_shown() {
        for bad in [
            "AWS_ENDPOINT_URL=https://id:Hunter2@host",
            "AWS_REGION=Hunter2/",
            "AWS_SESSION_TOKEN=Hunter2\nx",
        ] {
            let refusal = settings("s3://b", &format!("{bad} {KEYS}")).err().unwrap();
            let (name, _) = bad.split_once('=').unwrap();
            assert!(refusal.contains(name) && !refusal.contains("Hunter2"));
        }
    }
}
