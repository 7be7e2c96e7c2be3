//! What load balancers and generic tools ask: HTTP probes, gRPC health and reflection.

use disco_testbed::{Ports, Process};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::process::Command;
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use super::{drain, exchange, fetch, plan, printed, site, until_answer};
use crate::harness::{self, Backend, DISCO};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn grpc_health_follows_readiness_and_reflection_lists_the_public_services() {
    let cluster = harness::start(plan(Backend::Embedded).servers(2)).await;
    let channel = Channel::from_shared(format!("http://{}", cluster.address(0))).unwrap().connect_lazy();
    let (mut health, of) =
        (HealthClient::new(channel.clone()), |name: &str| HealthCheckRequest { service: name.into() });
    assert_eq!(health.check(of("disco.v1.Kv")).await.unwrap().into_inner().status(), ServingStatus::Serving);
    assert_eq!(health.check(of("other")).await.unwrap_err().code(), tonic::Code::NotFound);
    let mut changes = health.watch(of("")).await.unwrap().into_inner();
    assert_eq!(changes.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    drain(&cluster, 0).await;
    assert_eq!(changes.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);

    let asked = [
        MessageRequest::ListServices(String::new()),
        MessageRequest::FileContainingSymbol("disco.v1.Kv".into()),
    ];
    let asked =
        asked.map(|request| ServerReflectionRequest { host: String::new(), message_request: Some(request) });
    let answers =
        ServerReflectionClient::new(channel).server_reflection_info(futures::stream::iter(asked)).await;
    let mut answers = answers.unwrap().into_inner();
    let mut next = async || answers.message().await.unwrap().unwrap().message_response.unwrap();
    let MessageResponse::ListServicesResponse(list) = next().await else { panic!("no list") };
    let names: Vec<_> = list.service.into_iter().map(|service| service.name).collect();
    assert_eq!(names, ["disco.v1.Kv", "disco.v1.Admin", "disco.v1.Usage", "grpc.health.v1.Health"]);
    let MessageResponse::FileDescriptorResponse(files) = next().await else { panic!("no file") };
    assert!(String::from_utf8_lossy(&files.file_descriptor_proto[0]).contains("PutRequest"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_server_that_waits_for_its_coordinator_is_live_and_not_ready() {
    let mut cluster = harness::start(plan(Backend::Embedded).servers(0)).await;
    let ports = Ports::reserve(1).unwrap();
    let site = ports.address(0).to_string();
    // It accepts connections, and never answers.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut serve = Process::command(DISCO);
    serve.args(["serve", "--shared", "shared", "--local", "local", "--listen", "127.0.0.1:0"]);
    serve.args(["--coordinator", &format!("embedded://{}", silent.local_addr().unwrap())]);
    let log = cluster.dir().join("log");
    let _server = Process::spawn(serve.env("DISCO_HTTP", &site).current_dir(cluster.dir()), &log).unwrap();
    until_answer(&site, "/live", 200, "live").await;
    until_answer(&site, "/ready", 503, "starting").await;

    let second = cluster.add_server().unwrap();
    cluster.start_with(second, &["--http", &site]).unwrap();
    assert_eq!(cluster.exit_of(second).await.unwrap().code(), Some(2));
    assert!(cluster.log(second).contains("cannot listen on --http"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn http_is_read_only_and_bounded() {
    let cluster = harness::start(plan(Backend::Embedded).servers(1)).await;
    let site = site(&cluster, 0).await;
    assert_eq!(fetch(&site, "/other").await.unwrap().0, 404);
    assert_eq!(exchange(&site, "POST / HTTP/1.1\r\n\r\n").await.unwrap().0, 405);
    assert_eq!(exchange(&site, "no request\r\n\r\n").await.unwrap().0, 400);
    let huge = format!("GET / HTTP/1.1\r\npadding: {}\r\n\r\n", "x".repeat(64 << 10));
    assert_eq!(exchange(&site, &huge).await.unwrap().0, 431);

    let mut idle = Vec::new();
    for _ in 0..64 {
        idle.push(TcpStream::connect(&site).await.unwrap());
    }
    assert!(fetch(&site, "/live").await.is_err(), "a 65th connection was served");
    assert_eq!(idle[0].read(&mut [0]).await.unwrap(), 0);
    until_answer(&site, "/live", 200, "live").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_server_whose_control_thread_is_stuck_is_not_live() {
    let mut cluster = harness::start(plan(Backend::Embedded).servers(0)).await;
    let (ports, pipe) = (Ports::reserve(1).unwrap(), cluster.dir().join("key"));
    let (site, server) = (ports.address(0).to_string(), cluster.add_server().unwrap());
    // That thread reads the key at the start, and a pipe with no writer never opens.
    printed(Command::new("mkfifo").arg(&pipe)).await;
    cluster.start_with(server, &["--http", &site, "--cluster-key-file", pipe.to_str().unwrap()]).unwrap();
    until_answer(&site, "/live", 503, "stuck").await;
    std::fs::write(pipe, "the-key-of-this-cluster").unwrap();
    until_answer(&site, "/live", 200, "live").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn watchers_cannot_crowd_out_a_health_check() {
    let cluster = harness::start(plan(Backend::Embedded).servers(1)).await;
    let endpoint = Channel::from_shared(format!("http://{}", cluster.address(0))).unwrap();
    let [mut watcher, mut prober] = [(); 2].map(|()| HealthClient::new(endpoint.connect_lazy()));
    let mut watches = Vec::new();
    for _ in 0..1_024 {
        watches.push(watcher.watch(HealthCheckRequest::default()).await.unwrap());
    }
    assert_eq!(
        prober.watch(HealthCheckRequest::default()).await.unwrap_err().code(),
        tonic::Code::Unavailable
    );
    prober.check(HealthCheckRequest::default()).await.unwrap();
}
