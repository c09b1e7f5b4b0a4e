//! `ssh://[user@]host[:port]/path`.

use std::net::Ipv6Addr;

use super::message::MAX_PATH;

/// A checked address. It holds nothing that `ssh`, or a shell that its configuration starts, could
/// take for an option or for syntax.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Address {
    pub user: Option<String>,
    pub host: String,
    pub port: Option<u16>,
    /// Absolute, or beginning with `~`. It is any text, since it travels inside the protocol.
    pub path: String,
}

impl Address {
    pub fn parse(url: &str) -> Result<Self, String> {
        let refuse = |why: &str| format!("{url:?} {why}; write ssh://[user@]host[:port]/path");
        let rest = url.split_once("://").map_or(url, |(_scheme, rest)| rest);
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (user, place) = match authority.rsplit_once('@') {
            Some((user, place)) => (Some(user), place),
            None => (None, authority),
        };
        if user.is_some_and(|user| user.contains(':')) || has_password_with_slash(authority, path) {
            // The address is not repeated, since it holds a secret.
            return Err("an ssh:// address cannot hold a password; use a key or an agent".into());
        }
        if user.is_some_and(|user| !is_word(user, "@+")) {
            return Err(refuse("has no usable user name"));
        }
        let (host, port) = match place.rsplit_once(':') {
            Some((host, port)) if !place.ends_with(']') => (host, Some(port)),
            _ => (place, None),
        };
        let bracketed = host
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'));
        let host = match bracketed {
            Some(host) if is_ipv6(host) => host,
            None if is_word(host, "+") => host,
            _ => return Err(refuse("has no usable host name")),
        };
        let number = |port: &str| {
            let digits = port.bytes().all(|b| b.is_ascii_digit());
            let number = port.parse().ok().filter(|&port| digits && port != 0);
            number.ok_or_else(|| refuse("needs a port from 1 to 65535 after the colon"))
        };
        let port = port.map(number).transpose()?;
        let path = match path.strip_prefix('/') {
            None | Some("") => return Err(refuse("names no directory")),
            Some(home) if home == "~" || home.starts_with("~/") => home,
            Some(_) => path,
        };
        if path.len() > MAX_PATH {
            return Err(refuse(&format!("has a path of over {MAX_PATH} bytes")));
        }
        Ok(Self {
            user: user.map(str::to_owned),
            host: host.to_owned(),
            port,
            path: path.to_owned(),
        })
    }

    /// The arguments that tell `ssh` where to go.
    pub fn arguments(&self) -> Vec<String> {
        let mut arguments = Vec::new();
        if let Some(port) = self.port {
            arguments.extend(["-p".to_owned(), port.to_string()]);
        }
        arguments.push(match &self.user {
            Some(user) => format!("{user}@{}", self.host),
            None => self.host.clone(),
        });
        arguments
    }
}

fn is_word(text: &str, also: &str) -> bool {
    let plain = |c: char| c.is_alphanumeric() || "._-".contains(c) || also.contains(c);
    !text.is_empty() && text.len() <= 255 && !text.starts_with('-') && text.chars().all(plain)
}

fn is_ipv6(text: &str) -> bool {
    let (address, zone) = text.split_once('%').unwrap_or((text, "0"));
    address.parse::<Ipv6Addr>().is_ok() && is_word(zone, "")
}

/// A slash in a password ends the authority early, and what stands before it looks like a bad port.
fn has_password_with_slash(authority: &str, path: &str) -> bool {
    let port = authority.rsplit_once(':').map(|(_, port)| port);
    let has_bad_port =
        port.is_some_and(|port| port.parse::<u16>().is_err() && !port.ends_with(']'));
    has_bad_port && path.contains('@')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_splits_into_arguments_and_a_path() {
        for (url, arguments, path) in [
            ("ssh://nas/srv/n2", "nas", "/srv/n2"),
            ("ssh://me@nas:2222/~/n2", "-p 2222 me@nas", "~/n2"),
            ("ssh://me@corp@[::1]/~x", "me@corp@::1", "/~x"),
            ("ssh://[fe80::1%eth0]:22/a", "-p 22 fe80::1%eth0", "/a"),
            ("ssh://nas/-a b;$(c)@d:%20", "nas", "/-a b;$(c)@d:%20"),
        ] {
            let address = Address::parse(url).unwrap();
            assert_eq!(address.arguments().join(" "), arguments);
            assert_eq!(address.path, path);
        }
    }

    #[test]
    fn no_user_or_host_can_be_an_option_or_shell_syntax() {
        let authorities = "-oProxyCommand=x,-l@nas,me@-F,a b,a;b,$(x),`x`@nas,a\nb,%h,[-x],::1,\
                           ,@nas,nas:,nas:0,nas:65536,nas:+22,nas:-1";
        for authority in authorities.split(',') {
            let url = format!("ssh://{authority}/n");
            assert!(Address::parse(&url).is_err(), "{url}");
        }
        assert!(Address::parse("ssh://nas").is_err());
    }

    #[test]
    fn a_password_is_refused_and_not_repeated() {
        for url in [
            "ssh://me:hunter2@nas/n",
            "ssh://me:hunter2/x@nas/n",
            "ssh://me:/hunter2@nas/n",
        ] {
            let error = Address::parse(url).unwrap_err();
            assert!(error.contains("password") && !error.contains("hunter2"));
        }
    }
}
