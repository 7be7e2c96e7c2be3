//! The S3 server.

use std::io::ErrorKind;

use disco_testbed::s3::Server;

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn the_server_keeps_objects_and_ends_when_dropped() {
    let server = Server::start().await.unwrap();
    server.put("a/1", b"one").unwrap();
    server.put("a/2 +", b"two").unwrap();
    server.put("b", b"").unwrap();
    assert_eq!(server.list("a/").unwrap(), ["a/1", "a/2 +"]);
    assert_eq!(server.get("a/2 +").unwrap(), b"two");
    server.delete("a/1").unwrap();
    assert_eq!(server.get("a/1").unwrap_err().kind(), ErrorKind::NotFound);

    let address = server.address();
    drop(server);
    assert!(std::net::TcpStream::connect(address).is_err());
}
