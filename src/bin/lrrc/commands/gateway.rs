//! `lrrc gateway`.

#[cfg(feature = "gateway")]
pub use serving::run;

#[cfg(not(feature = "gateway"))]
pub fn run(
    _: &crate::args::Gateway,
    _: &crate::context::Context,
) -> crate::exit::Result<crate::exit::Exit> {
    Err(crate::exit::Failure::usage(
        "this lrrc was built without the feature `gateway`; \
         install it again with `cargo install --features gateway`, or with `--all-features`",
    ))
}

#[cfg(feature = "gateway")]
mod serving {
    use std::io::ErrorKind;
    use std::net::{SocketAddr, TcpListener};
    use std::sync::Arc;
    use std::time::Duration;

    use lrrc::gateway::Gateway;

    use crate::context::Context;
    use crate::exit::{Exit, Failure, Result};
    use crate::text::quote;
    use crate::{args, process};

    pub fn run(args: &args::Gateway, context: &Context) -> Result<Exit> {
        let (access_key, secret_key) = (key("LRRC_ACCESS_KEY")?, key("LRRC_SECRET_KEY")?);
        let store = context.open(&args.store, None)?;
        let console = &context.console;
        let log = Arc::clone(console);
        let gateway = Gateway::new(store, &access_key, &secret_key)
            .map_err(|error| {
                Failure::from(error).advise("check LRRC_ACCESS_KEY and LRRC_SECRET_KEY")
            })?
            .read_only(args.read_only)
            .log(move |line| log.warn(line));

        let listener = listen(&args.listen)?;
        let address = listener
            .local_addr()
            .map_err(Failure::io("find the port"))?;
        if let Some(warning) = exposure(address) {
            console.warn(warning);
        }
        if !context.sync && !args.read_only {
            console.warn("with --no-sync, a power loss can take what clients were told is stored");
        }

        process::begin_writing("every write that was acknowledged is stored");
        let serving = gateway.start(listener)?;
        let endpoint = format!("http://{address}");
        let how = if args.read_only { ", read-only," } else { "" };
        console.say(format_args!(
            "serving {}{how} at {endpoint}",
            quote(&args.store)
        ));
        console.json(&serde_json::json!({ "endpoint": endpoint, "read_only": args.read_only }))?;
        while process::interruption().is_none() {
            std::thread::sleep(Duration::from_millis(100));
        }
        drop(serving);
        Ok(Exit::Done)
    }

    fn key(variable: &str) -> Result<String> {
        let key = std::env::var(variable).ok().filter(|key| !key.is_empty());
        key.ok_or_else(|| {
            Failure::usage(format!(
                "{variable} is not set, and the gateway lets nobody in without keys; choose any \
                 LRRC_ACCESS_KEY and a long random LRRC_SECRET_KEY, and give clients the same"
            ))
        })
    }

    fn listen(address: &str) -> Result<TcpListener> {
        TcpListener::bind(address).map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => Failure::usage(format!(
                "--listen takes an address and a port, such as 127.0.0.1:9000, not {}",
                quote(address)
            )),
            kind => {
                let mut failure = Failure::io(format!("listen on {address}"))(error);
                if matches!(kind, ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable) {
                    failure = failure.advise("choose another address with --listen");
                }
                failure
            }
        })
    }

    /// The warning for an address that other machines may reach.
    fn exposure(address: SocketAddr) -> Option<String> {
        (!address.ip().to_canonical().is_loopback()).then(|| {
            format!(
                "{address} is not loopback, and the gateway speaks plain HTTP: others on the \
                 network can read and change what passes; put a TLS proxy in front of it"
            )
        })
    }

    #[test]
    fn only_loopback_gets_no_warning() {
        let warns = |address: &str| exposure(address.parse().unwrap()).is_some();
        assert!(
            ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"]
                .into_iter()
                .all(warns)
        );
        assert!(
            !["127.0.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"]
                .into_iter()
                .any(warns)
        );
    }
}
