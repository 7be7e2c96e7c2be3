//! `etcd://host:port,…` and `redis://user:password@host:port/database`. No error quotes any of it.

use std::fmt;

use disco_proto::host_and_port;
use disco_proto::secret::Secret;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Store {
    Etcd,
    Redis,
}

/// It is displayed without its login.
#[derive(Clone, Debug)]
pub struct Url {
    pub store: Store,
    /// At least one, each as `host:port`.
    pub addresses: Vec<String>,
    pub database: u32,
    pub login: Option<Login>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Login {
    /// Empty for Redis's default user.
    pub user: String,
    pub password: Secret,
}

impl Login {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (user, password) = text.split_once(':').ok_or("it is not of the form user:password")?;
        Ok(Self { user: user.to_owned(), password: Secret::new(password) })
    }

    /// A word alone is a password, as for `redis-cli`.
    fn in_url(text: &str) -> Option<Self> {
        let (user, password) = text.split_once(':').unwrap_or(("", text));
        Some(Self { user: unescape(user)?, password: Secret::new(unescape(password)?) })
    }
}

impl Url {
    /// `None` if it has neither scheme.
    pub fn parse(text: &str) -> Option<Result<Self, String>> {
        let (scheme, rest) = text.trim().split_once("://")?;
        match scheme.to_ascii_lowercase().as_str() {
            "etcd" => Some(Self::of_etcd(rest)),
            "redis" => Some(Self::of_redis(rest)),
            "rediss" => {
                Some(Err("import cannot speak TLS to Redis; use redis:// through a tunnel".to_owned()))
            }
            _ => None,
        }
    }

    fn of_etcd(rest: &str) -> Result<Self, String> {
        if rest.contains('@') {
            return Err("give etcd's user:password in --source-auth-file, and not in the URL".to_owned());
        }
        let addresses = rest.trim_end_matches('/').split(',').map(|text| address(text.trim(), 2379));
        let addresses =
            addresses.collect::<Option<_>>().ok_or("the URL is not of the form etcd://HOST:PORT,…")?;
        Ok(Self { store: Store::Etcd, addresses, database: 0, login: None })
    }

    fn of_redis(rest: &str) -> Result<Self, String> {
        let malformed = "the URL is not of the form redis://[USER:PASSWORD@]HOST:PORT[/DATABASE]";
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let login = (!login.is_empty())
            .then(|| Login::in_url(login).ok_or("write a % in the URL's user or password as %25"));
        let (host, database) = rest.split_once('/').unwrap_or((rest, ""));
        Ok(Self {
            store: Store::Redis,
            addresses: vec![address(host, 6379).ok_or(malformed)?],
            database: if database.is_empty() { 0 } else { database.parse().map_err(|_| malformed)? },
            login: login.transpose()?,
        })
    }
}

fn address(text: &str, default_port: u16) -> Option<String> {
    [text.to_owned(), format!("{text}:{default_port}")].into_iter().find(|it| host_and_port(it).is_some())
}

fn unescape(text: &str) -> Option<String> {
    let mut pieces = text.split('%');
    let mut bytes = Vec::from(pieces.next()?);
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2).filter(|_| !piece.starts_with('+'))?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    String::from_utf8(bytes).ok()
}

impl fmt::Display for Url {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses = self.addresses.join(",");
        match self.store {
            Store::Etcd => write!(formatter, "etcd://{addresses}"),
            Store::Redis => write!(formatter, "redis://{addresses}/{}", self.database),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_its_parts_and_shows_no_password() {
        for (text, shown, login) in [
            (" ETCD://a, [::1]:2/", "etcd://a:2379,[::1]:2", None),
            ("redis://[::1]", "redis://[::1]:6379/0", None),
            ("redis://ann:p%25:/@x@a:1/3", "redis://a:1/3", Some("ann:p%:/@x")),
            ("redis://hidden@a/", "redis://a:6379/0", Some(":hidden")),
        ] {
            let url = Url::parse(text).unwrap().unwrap();
            assert_eq!(url.to_string(), shown);
            assert_eq!(url.login, login.map(|login| Login::parse(login).unwrap()));
        }
        let bad = "etcd:// etcd://a:1/hidden etcd://u:hidden@a redis://u:hidden redis://a,b redis://a/x \
                   redis://a?password=hidden redis://:hidden%@a rediss://:hidden@a";
        for text in bad.split(' ') {
            assert!(!Url::parse(text).unwrap().unwrap_err().contains("hidden"), "{text}");
        }
        for path in ["etcd:", "redis:/a", "./etcd://a", "s3://a"] {
            assert!(Url::parse(path).is_none(), "{path}");
        }
    }
}
