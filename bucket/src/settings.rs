//! Reads the `AWS_*` variables.

use std::collections::BTreeMap;
use std::path::Path;

use object_store::RetryConfig;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey, S3ConditionalPut};

use crate::Url;
use crate::http::Http;

const KEY: &str = "AWS_ACCESS_KEY_ID";
const SECRET: &str = "AWS_SECRET_ACCESS_KEY";
/// The first that is set counts.
const ENDPOINTS: [&str; 3] = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
/// With none of these, credentials come from the instance's role.
const SOURCES: [&str; 4] = [
    KEY,
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
];
/// Without the second, `object_store` would pass over the first, and use the instance's role.
const PAIRS: [(&str, &str); 2] = [
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
];
const SECRETS: [&str; 4] = [SECRET, "AWS_SESSION_TOKEN", "AWS_TOKEN", "AWS_SSE_CUSTOMER_KEY_BASE64"];

/// Not `Debug`, since it holds secrets.
pub struct Settings {
    builder: AmazonS3Builder,
    /// Names the store in messages.
    pub endpoint: String,
    pub secrets: Vec<String>,
}

impl Settings {
    pub fn new(url: &Url, variables: impl IntoIterator<Item = (String, String)>) -> Result<Self, String> {
        // A value that came from a file often ends with a newline, and an empty one means none.
        let variables: BTreeMap<_, _> = (variables.into_iter())
            .map(|(name, value)| (name, value.trim().to_owned()))
            .filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty())
            .collect();
        check(&variables)?;
        let mut builder = AmazonS3Builder::new().with_s3_express(url.bucket.ends_with("--x-s3"));
        for (name, value) in &variables {
            if let Ok(key) = name.to_ascii_lowercase().parse() {
                builder = builder.with_config(key, value);
            }
        }
        let endpoint = match ENDPOINTS.iter().find_map(|&name| Some((name, variables.get(name)?))) {
            Some((name, endpoint)) => check_endpoint(name, endpoint)?,
            None => {
                let region = builder.get_config_value(&AmazonS3ConfigKey::Region);
                format!("Amazon S3 in {}", region.as_deref().unwrap_or("us-east-1"))
            }
        };
        if builder
            .get_config_value(&AmazonS3ConfigKey::VirtualHostedStyleRequest)
            .is_some_and(|it| is_true(&it))
            && let Some((scheme, host)) = endpoint.split_once("://")
        {
            // Otherwise the endpoint would be taken for the bucket's own, whichever bucket the URL names.
            let own =
                format!("{scheme}://{}.{}", url.bucket, host.trim_start_matches(&format!("{}.", url.bucket)));
            builder = builder.with_config(AmazonS3ConfigKey::S3Endpoint, own);
        }
        let builder = builder
            .with_bucket_name(&url.bucket)
            .with_conditional_put(S3ConditionalPut::ETagMatch)
            .with_skip_signature(false)
            .with_http_connector(Http::new(variables.get("AWS_CA_BUNDLE").map(Path::new))?)
            // It would not repeat a conditional put, nor give up on a request that hangs.
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
        let secrets = SECRETS.iter().filter_map(|&name| variables.get(name).cloned()).collect();
        Ok(Self { builder, endpoint, secrets })
    }

    /// A client with no credentials cached. Sends nothing.
    pub fn client(&self) -> Result<AmazonS3, String> {
        self.builder.clone().build().map_err(|error| format!("an AWS_* variable is wrong: {error}"))
    }
}

fn is_true(value: &str) -> bool {
    ["true", "1", "on", "yes", "y"].iter().any(|word| value.eq_ignore_ascii_case(word))
}

fn check(variables: &BTreeMap<String, String>) -> Result<(), String> {
    let has = |name: &str| variables.contains_key(name);
    let is_plain = |value: &String| value.bytes().all(|byte| byte.is_ascii_graphic());
    // These become headers, or parts of a host's name.
    for name in [KEY, "AWS_SESSION_TOKEN", "AWS_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION"] {
        if !variables.get(name).is_none_or(is_plain) {
            return Err(format!("{name} has a space, or a character that is not ASCII"));
        }
    }
    if has(KEY) != has(SECRET) {
        return Err(format!("only one of {KEY} and {SECRET} is set"));
    }
    if let Some((first, second)) =
        PAIRS.iter().find(|(first, second)| has(first) && !has(second) && !has(KEY))
    {
        return Err(format!("{first} is set, and DISCO needs {second} with it"));
    }
    let is_off = variables.get("AWS_EC2_METADATA_DISABLED").is_some_and(|it| is_true(it));
    let why = match SOURCES.into_iter().any(has) {
        // The instance's role could be another account's.
        false if has("AWS_PROFILE") => "DISCO does not read AWS_PROFILE",
        false if is_off => "AWS_EC2_METADATA_DISABLED rules out an instance's role",
        _ => return Ok(()),
    };
    Err(format!("there are no credentials, and {why}; set {KEY} and {SECRET}"))
}

fn check_endpoint(name: &str, endpoint: &str) -> Result<String, String> {
    let rest = ["https://", "http://"].iter().find_map(|scheme| endpoint.strip_prefix(scheme));
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._:/[]".contains(c);
    match rest.is_some_and(|rest| !rest.is_empty() && rest.chars().all(is_plain)) {
        true => Ok(endpoint.to_owned()),
        false => {
            Err(format!("{name} must start with https:// or http://, and have no user, password or query"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: &str = "AWS_ACCESS_KEY_ID=id\n;AWS_SECRET_ACCESS_KEY=hunter2\r\n";

    fn read(variables: &str) -> Result<Settings, String> {
        let pairs = variables.split(';').filter_map(|pair| pair.split_once('='));
        Settings::new(&"s3://data".parse().unwrap(), pairs.map(|(name, value)| (name.into(), value.into())))
    }

    #[test]
    fn values_are_trimmed_and_the_most_specific_one_counts() {
        let settings = read(&format!("{KEYS};AWS_ENDPOINT_URL=;AWS_DEFAULT_REGION=a;AWS_REGION=b")).unwrap();
        assert_eq!((&*settings.endpoint, &*settings.secrets), ("Amazon S3 in b", &["hunter2".into()][..]));
        let settings = read(&format!("{KEYS};AWS_ENDPOINT_URL=http://a;AWS_ENDPOINT_URL_S3=http://b:9"));
        assert_eq!(settings.unwrap().endpoint, "http://b:9");
    }

    #[test]
    fn the_bucket_of_the_url_goes_before_a_host_that_needs_it() {
        for host in ["store.test", "data.store.test"] {
            let variables =
                format!("{KEYS};AWS_VIRTUAL_HOSTED_STYLE_REQUEST=True;AWS_ENDPOINT_URL=https://{host}");
            let used = read(&variables).unwrap().builder.get_config_value(&AmazonS3ConfigKey::S3Endpoint);
            assert_eq!(used.unwrap(), "https://data.store.test");
        }
    }

    #[test]
    fn a_wrong_setting_is_named_and_no_secret_is() {
        for (variables, wanted) in [
            ("AWS_SECRET_ACCESS_KEY=hunter2".to_owned(), "only one of"),
            ("AWS_WEB_IDENTITY_TOKEN_FILE=/hunter2".to_owned(), "AWS_ROLE_ARN"),
            ("AWS_PROFILE=work".to_owned(), "AWS_PROFILE"),
            ("AWS_EC2_METADATA_DISABLED=TRUE".to_owned(), "no credentials"),
            (format!("{KEYS};AWS_SESSION_TOKEN=hunter2\nX: y"), "AWS_SESSION_TOKEN"),
            (format!("{KEYS};AWS_ENDPOINT_URL=minio:9000"), "AWS_ENDPOINT_URL must"),
            (format!("{KEYS};AWS_ENDPOINT_URL=http://id:hunter2@minio"), "AWS_ENDPOINT_URL must"),
            (format!("{KEYS};AWS_CA_BUNDLE=/dev/null"), "AWS_CA_BUNDLE"),
        ] {
            let error = read(&variables).err().unwrap();
            assert!(error.contains(wanted) && !error.contains("hunter2"), "{variables}: {error}");
        }
    }
}
