import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.google.protobuf.ByteString;
import com.google.protobuf.CodedInputStream;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.net.InetAddress;
import java.util.HashMap;
import java.util.Map;
import java.util.Properties;
import java.util.UUID;
import org.apache.datasketches.frequencies.ErrorType;
import org.apache.datasketches.frequencies.ItemsSketch;
import org.apache.datasketches.hll.HllSketch;
import org.apache.datasketches.hll.TgtHllType;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;

/**
 * Kafka Streams through the Processor API, on one thread and with no state store, so a restart
 * loses the open windows. It follows the protocol in benchmarks/common/peers/work.py.
 */
public final class StreamsPeer implements Processor<byte[], byte[], Void, Void> {
  private static final int WIDTH = 1478;
  private static final long[] ROWS = {0x9E3779B97F4A7C15L, 0xBF58476D1CE4E5B9L, 0x94D049BB133111EBL};
  private static final JsonFactory JSON = new JsonFactory();
  private static final Map<Long, Window> WINDOWS = new HashMap<>();
  private static final long[] TAKEN = new long[1024];
  private static boolean isJson;
  private static long warmUp, limit, count;

  private static final class Window {
    final ItemsSketch<Object> talkers = new ItemsSketch<>(4096);
    final HllSketch sources = new HllSketch(14, TgtHllType.HLL_8);
    // datasketches-java has no count-min in a release that runs on Java 17.
    final long[][] pairs = new long[ROWS.length][WIDTH];
  }

  private int partition;
  private long timeNs, rate, bytes;
  private Object source, destination;

  public static void main(String[] args) {
    isJson = args[2].equals("json");
    warmUp = Long.parseLong(args[3]);
    limit = Long.parseLong(args[4]);
    Properties settings = new Properties();
    settings.put("bootstrap.servers", args[0]);
    settings.put("application.id", "bench-" + UUID.randomUUID());
    settings.put("max.poll.records", 10000);
    settings.put("buffered.records.per.partition", 100000);
    settings.put("max.partition.fetch.bytes", 4 << 20);
    settings.put("receive.buffer.bytes", -1);
    settings.put("check.crcs", false);
    settings.put("max.task.idle.ms", -1);
    Topology topology = new Topology();
    topology.addSource("flows", new ByteArrayDeserializer(), new ByteArrayDeserializer(), args[1]);
    topology.addProcessor("sketches", StreamsPeer::new, "flows");
    new KafkaStreams(topology, settings).start();
  }

  @Override
  public void init(ProcessorContext<Void, Void> context) {
    partition = context.taskId().partition();
  }

  @Override
  public void process(Record<byte[], byte[]> record) {
    try {
      timeNs = rate = bytes = 0;
      if (isJson) {
        readJson(record.value());
      } else {
        readProtobuf(record.value());
      }
      add();
      TAKEN[partition]++;
      if (++count == warmUp || count == limit) {
        mark();
      }
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }

  /** Stops at the last field that it needs, and so reads a third of each record. */
  private void readJson(byte[] value) throws IOException {
    try (JsonParser parser = JSON.createParser(value)) {
      parser.nextToken();
      int missing = 5;
      for (String name; missing > 0 && (name = parser.nextFieldName()) != null; missing--) {
        parser.nextToken();
        switch (name) {
          case "time_received_ns" -> timeNs = parser.getLongValue();
          case "sampling_rate" -> rate = parser.getLongValue();
          case "bytes" -> bytes = parser.getLongValue();
          case "src_addr" -> source = parser.getText();
          case "dst_addr" -> destination = parser.getText();
          default -> {
            parser.skipChildren();
            missing++;
          }
        }
      }
    }
  }

  private void readProtobuf(byte[] value) throws IOException {
    CodedInputStream input = CodedInputStream.newInstance(value);
    input.readRawVarint32();
    for (int tag; (tag = input.readTag()) != 0; ) {
      switch (tag >>> 3) {
        case 3 -> rate = input.readUInt64();
        case 6 -> source = input.readBytes();
        case 7 -> destination = input.readBytes();
        case 9 -> bytes = input.readUInt64();
        case 110 -> timeNs = input.readUInt64();
        default -> input.skipField(tag);
      }
    }
  }

  private void add() {
    Window window = WINDOWS.computeIfAbsent(timeNs / 60_000_000_000L, minute -> new Window());
    long size = bytes * Math.max(rate, 1);
    window.talkers.update(source, size);
    if (source instanceof String text) {
      window.sources.update(text);
    } else {
      window.sources.update(((ByteString) source).toByteArray());
    }
    long pair = (long) source.hashCode() << 32 ^ destination.hashCode();
    for (int row = 0; row < ROWS.length; row++) {
      window.pairs[row][(int) ((pair * ROWS[row] >>> 32) * WIDTH >>> 32)] += size;
    }
  }

  private static void mark() throws IOException {
    Map<String, Object> line = new HashMap<>();
    line.put("records", count);
    line.put("cpu_s", ProcessHandle.current().info().totalCpuDuration().get().toNanos() / 1e9);
    line.put("wall_s", System.nanoTime() / 1e9);
    if (count == limit) {
      Map<Integer, Long> taken = new HashMap<>();
      for (int number = 0; number < TAKEN.length && TAKEN[number] > 0; number++) {
        taken.put(number, TAKEN[number]);
      }
      Map<Long, Object> answers = new HashMap<>();
      for (Map.Entry<Long, Window> entry : WINDOWS.entrySet()) {
        Window window = entry.getValue();
        Object top = window.talkers.getFrequentItems(ErrorType.NO_FALSE_POSITIVES)[0].getItem();
        if (top instanceof ByteString raw) {
          top = InetAddress.getByAddress(raw.toByteArray()).getHostAddress();
        }
        answers.put(entry.getKey(), Map.of(
            "total", window.talkers.getStreamLength(),
            "top", top,
            "distinct", window.sources.getEstimate()));
      }
      line.put("taken", taken);
      line.put("windows", answers);
    }
    System.out.println(count == limit ? new ObjectMapper().writeValueAsString(line) : String.format(
        "{\"records\":%s,\"cpu_s\":%s,\"wall_s\":%s}", count, line.get("cpu_s"), line.get("wall_s")));
  }
}
