//! Compiles the protocol with `protox`, so that nobody needs `protoc`.

use protox::prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=disco");
    let files = ["v1/kv", "v1/usage", "internal/peer", "internal/report", "internal/transaction"];
    let descriptors = protox::compile(files.map(|file| format!("disco/{file}.proto")), ["."])?;
    let out = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    // Boxed, since every call and reply is as large as the largest kind.
    let large = [
        "Call.operation.delete_piece",
        "Call.operation.renewal",
        "Call.operation.etcd",
        "Call.operation.poll",
        "Call.operation.transaction",
        "Reply.outcome.polled",
    ];
    let builder = tonic_prost_build::configure().bytes(".");
    let builder = large.iter().fold(builder, |builder, field| builder.boxed(format!(".disco.v1.{field}")));
    builder.compile_fds(descriptors)?;
    Ok(())
}
