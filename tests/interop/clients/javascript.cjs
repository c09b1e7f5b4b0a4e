// The AWS SDK for JavaScript: javascript.cjs ENDPOINT (write | read) FILE. Its keys are in the environment.

const fs = require("node:fs");
const { Readable } = require("node:stream");
const sdk = require("@aws-sdk/client-s3");

async function main(endpoint, action, file) {
  const s3 = new sdk.S3({ endpoint, forcePathStyle: true, maxAttempts: 1 });
  const place = { Bucket: "javascript", Key: "large" };
  if (action === "write") {
    // One buffer in a stream becomes one chunk, however long it is.
    const content = fs.readFileSync(file);
    await s3.createBucket({ Bucket: place.Bucket });
    await s3.putObject({ ...place, Body: Readable.from([content]), ContentLength: content.length });
  } else {
    const { Body } = await s3.getObject(place);
    fs.writeFileSync(file, await Body.transformToByteArray());
  }
}

main(...process.argv.slice(2));
