// Included by the examples in the documentation, so that they run against a real server.

/// A cluster in this process. Dropping it stops the server and removes its files.
struct OneServer {
    address: String,
    stop: Option<tokio::sync::oneshot::Sender<()>>,
    server: Option<std::thread::JoinHandle<Result<(), disco_server::Error>>>,
    _port: disco_testbed::Ports,
    _coordinator: disco_coordinator::backend::embedded::Host,
    dir: tempfile::TempDir,
}

impl OneServer {
    async fn start() -> Result<Self, Box<dyn std::error::Error>> {
        use disco_coordinator::backend;

        let dir = tempfile::tempdir()?;
        let (shared, local) = (dir.path().join("shared"), dir.path().join("local"));
        std::fs::create_dir(&shared)?;
        let coordinator = backend::embedded::Host::start(&dir.path().join("coordinator"), "127.0.0.1:0")?;
        let options = disco_catalog::init::InitOptions { shards: 4, ..Default::default() };
        disco_catalog::init::init(&*backend::connect(&coordinator.url())?, &shared, &options).await?;

        let port = disco_testbed::Ports::reserve(1)?;
        let address = port.address(0).to_string();
        let options = disco_server::ServeOptions {
            coordinator: coordinator.url(),
            shared,
            local,
            listen: address.clone(),
            advertise: None,
            memory: disco_server::DEFAULT_MEMORY,
            reserve: None,
            standby_space: None,
            log_rate: None,
            companion: Default::default(),
            http: None,
            etcd_listen: None,
            check_mount: false,
            security: Default::default(),
        };
        let (stop, stopped) = tokio::sync::oneshot::channel();
        let server =
            std::thread::spawn(|| disco_server::serve(options, async { stopped.await.unwrap_or(()) }));
        Ok(Self {
            address,
            stop: Some(stop),
            server: Some(server),
            _port: port,
            _coordinator: coordinator,
            dir,
        })
    }
}

impl Drop for OneServer {
    fn drop(&mut self) {
        self.stop.take();
        self.server.take().map(|server| server.join().unwrap().unwrap());
    }
}
