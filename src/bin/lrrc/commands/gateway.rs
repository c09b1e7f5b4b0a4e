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
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::time::Duration;

    use lrrc::gateway::{Gateway, Tls};
    use signal_hook::consts::SIGHUP;

    use crate::context::Context;
    use crate::exit::{Exit, Failure, Result};
    use crate::text::quote;
    use crate::{args, process};

    pub fn run(args: &args::Gateway, context: &Context) -> Result<Exit> {
        let console = &context.console;
        let mut gateway = configured(args, context)?;
        let tls = match (&args.tls_cert, &args.tls_key) {
            (Some(certificate), Some(key)) => Some(Tls::load(certificate, key)?),
            _ => None,
        };
        let hangup = Arc::new(AtomicBool::new(false));
        if let Some(tls) = &tls {
            gateway = gateway.tls(tls.clone());
            signal_hook::flag::register(SIGHUP, Arc::clone(&hangup))
                .map_err(Failure::io("watch for SIGHUP"))?;
        }
        let mut metrics = None;
        if let Some(address) = &args.metrics {
            let (listener, address) = listen("--metrics", address)?;
            gateway = gateway.metrics(listener);
            metrics = Some(format!("http://{address}/metrics"));
        }
        let (listener, address) = listen("--listen", &args.listen)?;
        if tls.is_none()
            && let Some(warning) = exposure(address)
        {
            console.warn(warning);
        }
        if !context.sync && !args.read_only {
            console.warn("with --no-sync, a power loss can take what clients were told is stored");
        }

        process::begin_writing("every write that was acknowledged is stored");
        let serving = gateway.start(listener)?;
        let scheme = if tls.is_some() { "https" } else { "http" };
        let endpoint = format!("{scheme}://{address}");
        let how = if args.read_only { ", read-only," } else { "" };
        console.say(format_args!(
            "serving {}{how} at {endpoint}",
            quote(&args.store)
        ));
        if let Some(metrics) = &metrics {
            console.say(format_args!("metrics are at {metrics}"));
        }
        console.json(&serde_json::json!({
            "endpoint": endpoint,
            "read_only": args.read_only,
            "metrics": metrics,
        }))?;
        while process::interruption().is_none() {
            std::thread::sleep(Duration::from_millis(100));
            if let Some(tls) = &tls
                && hangup.swap(false, Relaxed)
            {
                match tls.reload() {
                    Ok(()) => console.say("read the certificate again"),
                    Err(error) => console.warn(format_args!("the old certificate stays: {error}")),
                }
            }
        }
        drop(serving);
        Ok(Exit::Done)
    }

    fn configured(args: &args::Gateway, context: &Context) -> Result<Gateway> {
        let access_key = key("LRRC_ACCESS_KEY")?;
        let secret_key = key("LRRC_SECRET_KEY")?;
        let store = context.open(&args.store, None)?;
        let mut gateway = Gateway::new(store, &access_key, &secret_key).map_err(|error| {
            Failure::from(error).advise("check LRRC_ACCESS_KEY and LRRC_SECRET_KEY")
        })?;
        let [access_key, secret_key] = ["LRRC_READ_ACCESS_KEY", "LRRC_READ_SECRET_KEY"]
            .map(|name| std::env::var(name).unwrap_or_default());
        if !access_key.is_empty() || !secret_key.is_empty() {
            gateway = gateway
                .read_keys(&access_key, &secret_key)
                .map_err(|error| {
                    Failure::from(error)
                        .advise("check LRRC_READ_ACCESS_KEY and LRRC_READ_SECRET_KEY")
                })?;
        }
        for domain in &args.domain {
            gateway = gateway.domain(domain);
        }
        let console = Arc::clone(&context.console);
        Ok(gateway
            .read_only(args.read_only)
            .log(move |line| console.warn(line)))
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

    fn listen(flag: &str, address: &str) -> Result<(TcpListener, SocketAddr)> {
        let bound = TcpListener::bind(address)
            .and_then(|listener| listener.local_addr().map(|address| (listener, address)));
        bound.map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => Failure::usage(format!(
                "{flag} takes an address and a port, such as 127.0.0.1:9000, not {}",
                quote(address)
            )),
            kind => {
                let mut failure = Failure::io(format!("listen on {address}"))(error);
                if matches!(kind, ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable) {
                    failure = failure.advise(format!("choose another address with {flag}"));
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
                 network can read and change what passes; give it --tls-cert and --tls-key"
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
